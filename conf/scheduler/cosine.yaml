# A scheduler advances with each step, and is given total_steps if it takes that.
_target_: torchdoa.training.cosine_decay
