_target_: torchdoa.evaluation.studies.PairLandscapes
array: ${array}
angles: ??? # of unit sources, with no noise
grid: null # [first, last, step]

lam: ???
view: ??? # [least, most] degrees
