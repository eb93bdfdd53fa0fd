# @package _global_
solver:
  kind: SlidingFrankWolfe
  iterations: 4 # the most atoms

optimizer:
  probes: 1 # on the fused kernel, many times faster than backpropagation
