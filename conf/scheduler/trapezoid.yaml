_target_: torchdoa.training.trapezoid
rise: 100 # steps
fall: 0.7 # the last share of the steps
