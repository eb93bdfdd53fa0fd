kind: ALICE
iterations: 4
inner_iterations: 8
inner_tol: [0, 0] # every layer takes all its steps
