# @package _global_
# Hung and Kaveh, ICASSP 2017, panel (b): the RMSE against the SNR.
defaults:
  - papers/hung2017

study:
  solvers:
    # The slides' mu of 1e-8 is about 1e-10 in units of |y|^2.
    L2-slides-mu: {kind: ASPG, smoothing: l2, mu: 1e-10, iterations: 10000, tol: 0}
    L1-slides-mu: {kind: ASPG, smoothing: l1, mu: 1e-10, iterations: 10000, tol: 0}
  parameter: snr_db
  values: [-5, 0, 5, 10, 15, 20]
  metrics: [rmse]
  trials: 100
