# @package _global_
solver:
  kind: LISTA
  structure: tied # or untied, analytic or toeplitz
  lam_ratio: 0.1 # serves while lam is null

optimizer:
  weight_learning_rate: 0.001
