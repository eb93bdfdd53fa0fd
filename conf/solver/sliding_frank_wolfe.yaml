# @package _global_
solver:
  kind: SlidingFrankWolfe
  iterations: 4 # the most atoms

data:
  batches: 20 # few parameters and costly steps
