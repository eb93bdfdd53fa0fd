kind: FISTA
lam_ratio: 0.1 # set it to null to give lam
