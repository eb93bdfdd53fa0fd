_target_: torchdoa.training.LabelledScenes
array: ${array}
path: ??? # an .npz file with data (B, M, L) and angles (B, K)
held_out_share: 0.1
grid: null # [first, last, step]
tolerance: 2
known_count: true
