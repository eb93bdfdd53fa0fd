# @package _global_
solver:
  kind: ALICE
  iterations: 4
  inner_iterations: 8
  inner_tol: [0, 0] # every layer takes all its steps

optimizer:
  probes: 2 # the surrogate gradient of a hard threshold misleads a long run
