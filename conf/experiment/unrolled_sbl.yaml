# @package _global_
# 8 layers of SBL with learned corrections and an off-grid ending, against maximum likelihood.
defaults:
  - override /solver: sbl
  - override /loss: cross_entropy

data:
  fluctuating: true
  grid: [-90, 90, 1]
  test_size: 8192

solver:
  correction: 12
  refine: 2
  min_peak: 0.15

loss:
  angles: 0.3 # the refinement learns from this term alone

trainer:
  max_epochs: 15

compare:
  SlidingL0: SlidingL0
  estimate: estimate
