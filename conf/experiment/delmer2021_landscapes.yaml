# @package _global_
# Delmer et al., Sensors 2021, Figure 2: the least of l0 and of CEL0 on each pair of atoms.
defaults:
  - override /array: uca
  - override /data: null
  - override /study: pair_landscapes

study:
  angles: [32, 62]
  grid: [0, 359.5, 0.5]
  lam: 9.5
  view: [10, 85]
