# @package _global_
# Delmer et al., Sensors 2021, Figure 3: the atoms of three solvers as their iterations go by.
defaults:
  - override /array: uca
  - override /data: null
  - override /study: paths

study:
  angles: [32, 48]
  grid: [0, 359.5, 0.5]
  view: [15, 65]
  solvers:
    IRL1-CEL0: {kind: GroupMCP, gamma: 1, lam: 0.78, dictionary: covariance, noise_power: 0}
    # The printed threshold sqrt(lam step) is the exact one at half the lam. At 0.78 no atom enters.
    IHT: {kind: IHT, lam: 0.39, dictionary: covariance, noise_power: 0}
    ALICE: {kind: ALICE, lam: 0.78, noise_power: 0}
