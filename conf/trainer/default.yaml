# Arguments of lightning.Trainer. Add any other with a plus sign, as in +trainer.max_time=00:01:00:00.
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto # DDP on several devices
max_epochs: 10
max_steps: -1
limit_train_batches: null
limit_val_batches: null
check_val_every_n_epoch: 1
accumulate_grad_batches: 1
gradient_clip_val: 1.0
num_sanity_val_steps: 0
log_every_n_steps: 10
deterministic: null
fast_dev_run: false
enable_progress_bar: true
enable_model_summary: false
