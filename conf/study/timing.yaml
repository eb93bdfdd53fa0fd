_target_: torchdoa.evaluation.studies.Timing
scenes: ${data}
seed: ${seed}
solvers: estimate # as in monte_carlo.yaml, or cvxpy for the problem of ASPG
trials: 100
