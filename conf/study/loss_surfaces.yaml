_target_: torchdoa.evaluation.studies.LossSurfaces
array: ${array}
angles: ??? # of unit sources, with no noise
grid: null # [first, last, step]

lam: ???
second_angles: ??? # the first atom is at angles[0]
coefficients: [-2, 14]
points: 81
