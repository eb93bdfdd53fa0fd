# @package _global_
# Delmer et al., Sensors 2021, Figure 1: l0 and CEL0 over the coefficients of two atoms.
defaults:
  - override /array: uca
  - override /data: null
  - override /study: loss_surfaces

study:
  angles: [32, 62]
  grid: [0, 359.5, 0.5]
  lam: 9.5
  second_angles: [47, 52, 57, 62]
