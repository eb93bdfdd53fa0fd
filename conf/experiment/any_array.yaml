# @package _global_
# The network of td.pretrained.
defaults:
  - override /data: any_array
  - override /solver: sbl_net
  - override /loss: posterior
  - override /optimizer: soap
  - override /scheduler: trapezoid

data:
  batch_size: 80
  batches: 1500
  validation_size: 3072
  test_size: 8192

optimizer:
  learning_rate: 0.003

trainer:
  max_epochs: 24
  log_every_n_steps: 100
