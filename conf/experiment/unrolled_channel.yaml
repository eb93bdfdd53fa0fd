# @package _global_
# 16 trained layers of FISTA on the ETU channel against fixed solvers, each at its best lambda.
defaults:
  - override /data: channel
  - override /solver: fista
  - override /loss: coefficients

data:
  batch_size: 32
  validation_size: 256
  test_size: 1024

monitor: tap_error

trainer:
  max_epochs: 8

compare:
  fixed_16:
    kind: FISTA
    iterations: 16
    tol: 0
    lam_ratio: [0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.2]
  fixed_500:
    kind: FISTA
    iterations: 500
    tol: 0
    lam_ratio: ${compare.fixed_16.lam_ratio}
