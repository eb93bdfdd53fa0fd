# @package _global_
solver:
  kind: IHT

optimizer:
  learning_rate: 0.1
  probes: 2 # the surrogate gradient of a hard threshold misleads a long run
