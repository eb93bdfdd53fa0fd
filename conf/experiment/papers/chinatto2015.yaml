# @package _global_
# The DOA scene of Chinatto et al., CAMSAP 2015, section V.
array:
  sensors: 10

data:
  angles: [0, 5]
  grid: [-45, 45, 0.15]
  tolerance: 2.5

study:
  solvers:
    IHT:
      kind: IHT
      lam: [0.0003, 0.001, 0.003, 0.01, 0.02, 0.04, 0.06, 0.08]
      snapshot_exponent: 1
    CEL0:
      kind: CEL0
      lam: [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.5, 0.8]
      snapshot_exponent: 1
    td.estimate: estimate
  parameter: snr_db
  metrics: [rmse, resolved]
  trials: 100
  tuning_trials: 50
  shared_lam: true
