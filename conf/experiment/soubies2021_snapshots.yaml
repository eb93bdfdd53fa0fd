# @package _global_
# Soubies et al., IEEE SPL 2021, Figure 2, top: exact support recovery against the snapshots.
defaults:
  - papers/soubies2021

study:
  parameter: snapshots
  values: [2, 5, 10, 20, 30, 40, 60, 80, 100]
  metrics: [support]
  trials: 200
