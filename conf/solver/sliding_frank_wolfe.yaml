# @package _global_
solver:
  kind: SlidingFrankWolfe
  iterations: 4 # the most atoms

optimizer:
  probes: 1 # backpropagation reaches the last layer only
