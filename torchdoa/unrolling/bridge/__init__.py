"""The one bridge from tensors to the fused kernels. Numba loads when the first of them runs."""

from torchdoa.unrolling.bridge._batches import new_progress, run_batch, side_by_side, to_array
from torchdoa.unrolling.bridge._proximal import (
    Tables,
    forward_backward,
    kernel_inputs,
    newton_solution,
    two_level_loop,
)
from torchdoa.unrolling.bridge._reverse import trainable_layers
from torchdoa.unrolling.bridge._smoothed import smoothed_l0
