# @package _global_
# 16 trained layers of FISTA against 16 and 500 fixed iterations, each at its best lambda.
defaults:
  - override /solver: fista

data:
  fluctuating: true
  grid: [-90, 90, 1]

trainer:
  max_epochs: 30

compare:
  fixed_16:
    kind: FISTA
    iterations: 16
    tol: 0
    # The validation set picks one of all these, absolute or relative to each scene.
    lam: [0.5, 1, 1.5, 2, 3, 4, 5, 6]
    lam_ratio: [0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6]
  fixed_500:
    kind: FISTA
    iterations: 500
    tol: 0
    lam: ${compare.fixed_16.lam}
    lam_ratio: ${compare.fixed_16.lam_ratio}
