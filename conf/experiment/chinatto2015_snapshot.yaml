# @package _global_
# Chinatto et al., CAMSAP 2015, Figure 2: the RMSE against the SNR, from one snapshot.
defaults:
  - papers/chinatto2015

data:
  snapshots: 1

study:
  values: [10, 15, 20, 25, 30, 35, 40]
