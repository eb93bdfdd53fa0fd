_target_: torchdoa.evaluation.studies.Paths
array: ${array}
angles: ??? # of unit sources, with no noise
grid: null # [first, last, step]

solvers: ??? # as in monte_carlo.yaml
view: null # [least, most] degrees
