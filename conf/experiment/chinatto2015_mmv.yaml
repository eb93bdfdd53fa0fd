# @package _global_
# Chinatto et al., CAMSAP 2015, Figure 3: the RMSE against the SNR, from ten snapshots.
defaults:
  - papers/chinatto2015

data:
  snapshots: 10

study:
  solvers:
    IHT:
      lam: [0.02, 0.035, 0.05, 0.065, 0.08]
    MUSIC: MUSIC
  values: [0, 5, 10, 15, 20, 25, 30]
  tuning_trials: 30
