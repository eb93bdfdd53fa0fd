# Snapshots without labels, for loss=residual.
_target_: torchdoa.training.UnlabelledScenes
array: ${array}
path: ??? # an .npz file with data (B, M, L)
sources: ??? # in every capture
held_out_share: 0.1
grid: null # [first, last, step]
