# @package _global_
# The weights of td.pretrained, tuned to one array. data=doa or data=file gives other scenes.
defaults:
  - override /data: wide
  - override /solver: sbl_net
  - override /loss: posterior
  - override /optimizer: soap
  - override /scheduler: trapezoid

initial_weights: pretrained

data:
  batches: 250
  test_size: 8192

optimizer:
  learning_rate: 0.0005

trainer:
  max_epochs: 5
