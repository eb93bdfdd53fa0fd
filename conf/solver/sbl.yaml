# @package _global_
solver:
  kind: SBL
  iterations: 8
  noise_from: evidence
  coloured_noise: false # true learns the covariance of the noise
  correction: 0 # channels of a convolutional network in each layer
  refine: 0 # Gauss-Newton steps off the grid
  min_peak: 0 # the share of the strongest peak under which there is no source

optimizer:
  weight_learning_rate: 0.01
