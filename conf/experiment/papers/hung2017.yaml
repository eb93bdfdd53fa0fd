# @package _global_
# The scene of Hung and Kaveh's slides, ICASSP 2017. They give no lambda, so it is the default.
data:
  angles: [13.2220, 28.6022]
  snapshots: 100
  snr_db: 0
  grid: [-90, 89, 1]

study:
  solvers:
    ASPG-L2: {kind: ASPG, smoothing: l2}
    ASPG-L1: {kind: ASPG, smoothing: l1}
    unsmoothed: {kind: ASPG, smoothing: none}
    LFBF: LFBF
    MUSIC: MUSIC
    td.estimate: estimate
