_target_: torchdoa.evaluation.studies.Spectra
scenes: ${data}
seed: ${seed}
solvers: estimate # as in monte_carlo.yaml

draws: 1
view: null # [least, most] degrees

# For a list as lam.
tuning_trials: 200
metric: rmse
