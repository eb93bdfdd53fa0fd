# @package _global_
# Chinatto et al., CAMSAP 2015, Figure 1: the error of an ETU channel estimate against the SNR.
defaults:
  - override /data: channel

study:
  solvers:
    ISTA: {kind: ISTA, iterations: 1500, lam: [0.1, 0.15, 0.22, 0.33, 0.5, 0.75]}
    IHT: {kind: IHT, iterations: 1500, lam: [0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1]}
    CEL0: {kind: CEL0, iterations: 1500, lam: [0.7, 1, 2, 3, 4, 5, 7]}
  parameter: snr_db
  values: [0, 5, 10, 15, 20, 25, 30]
  metrics: [tap_error]
  trials: 100
  tuning_trials: 15
  shared_lam: true
