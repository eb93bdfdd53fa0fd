# A study is any object whose run(folder) writes results.csv and returns that table.
_target_: torchdoa.evaluation.MonteCarlo
scenes: ${data}
seed: ${seed}

# One solver, a list, or a mapping from names. Each is a class name, estimate, the path of a saved
# solver, or {kind: class name, argument: value, ...}, where a list as lam is searched. Any other
# module has _target_: its import path in place of kind.
solvers: estimate

# Any key of the data group, or null for one point.
parameter: snr_db
values: [0, 5, 10, 15, 20]

trials: 500
tuning_trials: 200
shared_lam: false # true picks one lam for all points
metrics: null # all that suit the scenes
