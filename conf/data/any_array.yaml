# A new array for each batch. It needs solver=sbl_net and loss=posterior.
_target_: torchdoa.training.AnyArrayScenes
array: ${array} # the one that solver.pt is saved for
vary_array: true # false draws the same wide scenes on that array alone

sensors: [3, 128] # roughly: each layout rounds it, and some stop at 16 or 64
snapshots: [1, 10000]
with_elevation: 0.13 # the share of the batches that search it too
dynamic_range_db: 30
rough: 0.55 # the share of the scenes with faults

grid: null # [first, last, step], with vary_array=false
known_count: false
