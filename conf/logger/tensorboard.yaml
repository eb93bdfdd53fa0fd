# Needs the tensorboard extra: pip install "torchdoa[tensorboard]".
_target_: lightning.pytorch.loggers.TensorBoardLogger
save_dir: ${hydra:runtime.output_dir}
name: logs
default_hp_metric: false
