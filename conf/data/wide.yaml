# The wide scenes of any_array, all on the one array. It needs solver=sbl_net and loss=posterior.
defaults:
  - any_array

vary_array: false
with_elevation: 0
