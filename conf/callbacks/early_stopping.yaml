# Lightning callbacks by name. Without a mode, one that monitors a metric knows which way is better.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/${monitor}
  patience: 3 # validations in a row without a gain
  min_delta: 0 # the least change that counts as a gain
