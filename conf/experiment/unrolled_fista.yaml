# @package _global_
# 16 trained layers of FISTA against 16 and 500 fixed iterations, each at its best lambda.
# All three end in the same steps off the grid.
defaults:
  - override /solver: fista

data:
  fluctuating: true
  grid: [-90, 90, 1]

solver:
  refine: 2
  min_peak: 0.1

trainer:
  max_epochs: 30

compare:
  fixed_16:
    kind: FISTA
    iterations: 16
    tol: 0
    refine: 2
    min_peak: 0.1
    # The validation set picks one of all these, absolute or relative to each scene.
    lam: [0.5, 1, 1.5, 2, 3, 4, 5, 6]
    lam_ratio: [0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6]
  fixed_500:
    kind: FISTA
    iterations: 500
    tol: 0
    refine: ${compare.fixed_16.refine}
    min_peak: ${compare.fixed_16.min_peak}
    lam: ${compare.fixed_16.lam}
    lam_ratio: ${compare.fixed_16.lam_ratio}
