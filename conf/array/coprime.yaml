_target_: torchdoa.CoprimeArray
m: 2
n: 3
spacing: 0.5
