"""What every module of the library needs from PyTorch."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Value = TypeVar("Value")


class RealModule(nn.Module):
    """A module whose state is real, and stays usable through every cast.

    A type sets the precision alone, whether it or a tensor is complex. Indices stay integers, and
    half precision, which cannot hold a geometry, leaves the type as it is.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        def cast(tensor: Tensor) -> Tensor:
            if tensor.is_complex():
                parts = torch.view_as_real(tensor.resolve_conj())
                return tensor if (result := cast(parts)) is parts else torch.view_as_complex(result)
            result = fn(tensor)
            if result.dtype == tensor.dtype:
                return result
            inexact = result.is_floating_point() or result.is_complex()
            usable = tensor.is_floating_point() and inexact and result.dtype.to_real().itemsize >= 4
            return tensor.to(result.device, result.dtype.to_real() if usable else tensor.dtype)

        return super()._apply(cast, *args, **kwargs)


class once(Generic[Value]):
    """``functools.cached_property`` without the lock of Python 3.11, which breaks a graph."""

    def __init__(self, build: Callable[[Any], Value]) -> None:
        self.build, self.name, self.__doc__ = build, build.__name__, build.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self.build(instance)
        # The compiler of torch 2.10 cannot follow a write to the __dict__ of a frozen dataclass.
        object.__setattr__(instance, self.name, value)
        return value


def keep(module: nn.Module, name: str, values: Tensor) -> None:
    """Register a tensor as it is, so that it receives gradients: as a parameter if it is one."""
    if isinstance(values, nn.Parameter):
        module.register_parameter(name, values)
    else:
        module.register_buffer(name, values)


def real_type(dtype: torch.dtype) -> torch.dtype:
    """Return ``dtype.to_real()``, which the compiler cannot follow."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def carries_derivative(values: Any) -> bool:
    """Whether autograd follows ``values``, in reverse or in forward mode."""
    if not isinstance(values, Tensor):
        return False
    if values.requires_grad and torch.is_grad_enabled():
        return True
    in_forward_mode = forward_ad._current_level >= 0  # noqa: SLF001
    return in_forward_mode and forward_ad.unpack_dual(values).tangent is not None


def is_transformed() -> bool:
    """Whether a compiler or ``torch.func`` is at work, whose tensors have no memory to lend."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()  # noqa: SLF001


def is_readable(values: Tensor) -> bool:
    """Whether Python can look at ``values`` without waiting for a device or breaking a graph."""
    return values.is_cpu and not torch.compiler.is_compiling()


def is_known_false(flags: Tensor) -> bool:
    """Whether no flag is set, if that is free to see: for a short cut that changes no result."""
    return is_readable(flags) and not flags.any()


def mapped(function: Callable[..., Tensor], *states: Any) -> Any:
    """Apply ``function`` to the tensors at each place in nested tuples of one shape."""
    if not isinstance(first := states[0], tuple):
        return None if first is None else function(*states)
    parts = [mapped(function, *fields) for fields in zip(*states, strict=True)]
    return getattr(first, "_make", tuple)(parts)


def choose(condition: Tensor, new: Value, old: Value) -> Value:
    """Take each sample from ``new`` where ``condition`` holds, through nested tuples."""
    return mapped(
        lambda a, b: a if a is b else a.where(condition.view(-1, *[1] * (a.ndim - 1)), b), new, old
    )


def refuse_tracing(obstacle: str) -> None:
    """Stop ``torch.jit.trace``, which would record what this call does to its example as fixed."""
    if torch.jit.is_tracing():
        raise RuntimeError(
            f"torch.jit.trace cannot record {obstacle}: write a fixed-depth network with td.export"
        )
