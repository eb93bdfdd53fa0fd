# @package _global_
solver:
  kind: SlidingL0
  iterations: 3 # the most sources

data:
  known_count: false # its layers learn the tests that decide the count

optimizer:
  probes: 1 # on the fused kernel, many times faster than backpropagation
