kind: ADMM
lam_ratio: 0.1 # serves while lam is null
