# @package _global_
# 16 layers of LISTA with one learned matrix, and the ending of unrolled_fista.
defaults:
  - override /solver: lista

data:
  fluctuating: true
  grid: [-90, 90, 1]

solver:
  refine: 2
  min_peak: 0.1
