# @package _global_
# Unrolled SBL on an array with new gain and phase errors in every scene, in coloured noise.
defaults:
  - override /solver: sbl
  - override /loss: cross_entropy

data:
  fluctuating: true
  faults: {gain: 0.1, phase: 10, noise_correlation: 0.9}
  grid: [-90, 90, 1]
  test_size: 8192

# There is no refinement, because it would fit the ideal array.
solver:
  correction: 12
  coloured_noise: true
  min_peak: 0.15

trainer:
  max_epochs: 10

compare:
  SlidingL0: SlidingL0
  estimate: estimate
