# @package _global_
# Learn an array's gain and phase errors from labelled scenes. "untrained" has the nominal array.
defaults:
  - override /solver: sliding_l0
  - override /loss: array_fit

data:
  fluctuating: true
  gain_error: 0.1
  phase_error: 15
  known_count: true

solver:
  learnable: false
  tol: null

calibrate: true

optimizer:
  probes: 0

trainer:
  max_epochs: 5

compare:
  true_array:
    kind: ${solver.kind}
    array: actual
