_target_: torchdoa.training.studies.Timing
scenes: ${data}
seed: ${seed}
solvers: estimate # as in monte_carlo.yaml, or cvxpy for the problem of ASPG
trials: 100
