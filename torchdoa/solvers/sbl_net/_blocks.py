"""The small networks inside the layers."""

import torch
from torch import Tensor, nn


class Linear(nn.Linear):
    """A layer that works in the precision of its input."""

    def forward(self, values: Tensor) -> Tensor:
        bias = None if self.bias is None else self.bias.to(values.dtype)
        return nn.functional.linear(values, self.weight.to(values.dtype), bias)

    def across_points(self, values: Tensor) -> Tensor:
        """Apply it to values ``(C, N, B)``. With the channels first, all else is contiguous."""
        weight, bias = self.weight.to(values.dtype), self.bias.to(values.dtype)
        result = torch.addmm(bias[:, None], weight, values.flatten(1))
        return result.view(self.out_features, *values.shape[1:])


def perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    """Return two layers whose outputs start near zero, so that an untrained layer is plain SBL."""
    return nn.Sequential(Linear(inputs, hidden), nn.SiLU(), quiet(hidden, outputs))


def quiet(inputs: int, outputs: int) -> Linear:
    layer = Linear(inputs, outputs)
    with torch.no_grad():
        layer.weight *= 0.1
        layer.bias.zero_()
    return layer


def compressed(values: Tensor) -> Tensor:
    """Return what is linear near 0 and logarithmic far from it, like asinh but faster."""
    return values.sign() * values.abs().log1p()
