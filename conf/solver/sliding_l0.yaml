# @package _global_
solver:
  kind: SlidingL0
  iterations: 3 # the most sources

data:
  known_count: false # its layers learn the tests that decide the count
  batches: 20 # few parameters and costly steps
