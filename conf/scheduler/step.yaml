_target_: torch.optim.lr_scheduler.StepLR
step_size: 300 # steps
gamma: 0.3
