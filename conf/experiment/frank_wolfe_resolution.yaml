# @package _global_
# How close two off-grid sources may be for sliding Frank-Wolfe, against the lasso on a grid.
data:
  sector: [-30, 30]
  snapshots: 20
  snr_db: 20
  grid: [-90, 90, 1]
  tolerance: 1

study:
  solvers:
    SlidingFrankWolfe:
      kind: SlidingFrankWolfe
      lam: [0.2, 0.35, 0.5, 0.7, 1, 1.5, 2.5, 3.5, 5, 7]
    FISTA:
      kind: FISTA
      lam: ${study.solvers.SlidingFrankWolfe.lam}
    td.estimate: estimate
    MUSIC: MUSIC
  parameter: separation
  values: [2, 3, 4, 5, 6, 8, 10, 12, 15, 20]
  metrics: [rmse, resolved]
  trials: 300
  tuning_trials: 100
