# @package _global_
# The scene and the solvers of Soubies et al., IEEE SPL 2021, section VI.
data:
  angles: [10, 20]
  on_grid: true
  correlation: 0.99
  fixed_signals: true # only the noise is redrawn
  snapshots: 50
  snr_db: 10
  grid: [-90, 89, 1]
  known_count: false

study:
  solvers:
    GroupMCP:
      kind: GroupMCP
      lam: [1.7, 1.9, 2.1, 2.2, 2.3, 2.4, 2.5, 2.7, 3, 3.5, 4]
      snapshot_exponent: 1
    FISTA: # the l2,1 norm
      kind: FISTA
      lam: [1, 1.8, 2, 2.1, 2.15, 2.2, 2.25, 2.3, 2.35, 2.45, 2.6, 3]
      snapshot_exponent: 0.5
    JLZA:
      kind: JLZA
      lam: [0.003, 0.02, 0.03, 0.035, 0.04, 0.05, 0.06, 0.07, 0.08, 0.1, 0.14]
      snapshot_exponent: 1
    td.estimate: estimate
  tuning_trials: 200
