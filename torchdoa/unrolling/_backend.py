"""The choice between a solver's fused kernel and its torch definition."""

from torchdoa.dictionaries import Samples
from torchdoa.modules import is_transformed, refuse_tracing


def use_fused(
    backend: str, lacking: str | None, samples: Samples, gradient: bool, trace: bool
) -> bool:
    """Return whether a call runs on the kernel. ``lacking`` names a solver that has none."""
    if backend == "torch":
        return False
    refuse_tracing("a fused kernel, nor choose a back end")
    if lacking:
        obstacle = f"has no kernel for {lacking}: use backend='torch'"
    elif gradient:
        obstacle = "gives no gradients: call it under torch.no_grad()"
    elif not samples.values.is_cpu:
        obstacle = "runs on the CPU only: move the data there"
    elif trace:
        obstacle = "records no trace: leave out trace=True"
    elif is_transformed():
        obstacle = "cannot be compiled or transformed: call it as it is"
    else:
        return True
    if backend == "fused":
        raise ValueError(f"the fused back end {obstacle}, or use backend='auto'")
    return False
