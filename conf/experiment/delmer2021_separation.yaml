# @package _global_
# Delmer et al., Sensors 2021, Figure 4: outliers and RMSE against the separation.
defaults:
  - override /array: uca

data:
  angles: [32, 48] # the second one moves
  snapshots: 50
  snr_db: 0
  grid: [0, 359.5, 0.5]
  tolerance: 20 # half the beamwidth

study:
  solvers:
    ALICE: {kind: ALICE, lam: 0.78, noise_power: 1}
    IRL1-CEL0: {kind: GroupMCP, gamma: 1, lam: 0.78, dictionary: covariance, noise_power: 1}
    td.estimate: estimate
    MUSIC: MUSIC
  parameter: separation
  values: [4, 8, 10, 12, 14, 16, 20, 25, 30, 35, 40, 50, 60]
  metrics: [unresolved, resolved_rmse]
  trials: 300
