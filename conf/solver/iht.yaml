# @package _global_
solver:
  kind: IHT

optimizer:
  probes: 2 # the surrogate gradient of a hard threshold misleads a long run
