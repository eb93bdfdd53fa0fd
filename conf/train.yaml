defaults:
  - _self_
  - array: ula
  - data: doa
  - optimizer: adam
  - scheduler: cosine
  - solver: fista
  - loss: spectrum
  - trainer: default
  - callbacks: none
  - logger: csv
  - experiment: null

seed: 0

# Modules to import first, because a saved solver needs their classes.
imports: []

# The scenes themselves come from the data group.
data:
  batch_size: 64
  batches: 100 # in an epoch
  validation_size: 1024
  test_size: 4096
  workers: 0

# What all solvers have. The solver group adds the rest: one of our classes as `kind`, or any
# module as `_target_`. These values only reach a subclass of Solver.
solver:
  learnable: true
  iterations: 16
  lam: null # from each sample
  tol: 0
  backend: auto
  dictionary: null # the solver's usual one, or steering or covariance

# true learns the array's gains and phases. Or a list of gains, phases, offsets and coupling.
calibrate: false

# A saved solver whose weights the training starts from, or pretrained for those of td.pretrained.
initial_weights: null

# The weights of the terms that the loss group leaves out.
loss:
  cross_entropy: 0
  count: 0
  rmspe: 0
  residual: 0

# What all optimisers have. The optimizer group adds the class and its arguments.
optimizer:
  learning_rate: 0.03
  array_learning_rate: 0.01
  weight_learning_rate: null # for matrices and convolutions; null is learning_rate
  probes: 0 # pairs of finite differences in each step; 0 backpropagates

# The validation metric that picks the best checkpoint, which becomes solver.pt.
monitor: loss

# true continues the run in the output folder if there is one, and false replaces it.
# Or the path of a checkpoint, or of another run's folder.
resume: true

# Further solvers to score on the test set, written like those of study/monte_carlo.yaml.
compare: {}

hydra:
  job:
    name: train
  callbacks:
    folder:
      _target_: torchdoa.training.commands.FolderNote
  help:
    app_name: torchdoa-train
