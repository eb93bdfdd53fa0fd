# @package _global_
# Unrolled SBL on 1 to 3 sources, without being told how many.
defaults:
  - override /solver: sbl
  - override /loss: cross_entropy

data:
  fluctuating: true
  sources: [1, 3]
  known_count: false
  grid: [-90, 90, 1]
  test_size: 8192

# The cross entropy gives each source the same mass, so that one threshold can count them.
solver:
  correction: 12
  min_peak: 0.25

trainer:
  max_epochs: 6

compare:
  SlidingL0: SlidingL0
  estimate: estimate
