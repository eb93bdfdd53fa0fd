"""A small convolutional network for each layer, along the grid."""

import torch
from torch import Tensor, nn

from torchdoa.dictionaries import Grid, row_norms
from torchdoa.unrolling._layer import Layer

_FEATURES = 3
_TAPS = 7
# The logarithm of a factor stays within this, so that no weights can make a layer overflow.
_REACH = 6.0
# Row norms this far below the unit norm of the data all look alike.
_FAINT = 1e-3


class Correction(nn.Module):
    """A positive factor ``(B, N)`` for each grid point: exp(conv(relu(conv(features, place)))).

    The second convolution starts at zero, so an untrained correction changes nothing.
    """

    place: Tensor

    def __init__(self, grid: Grid, layers: int | None, channels: int) -> None:
        super().__init__()
        if layers is None:
            raise ValueError("a correction is learned layer by layer: give learnable=True as well")
        if len(grid) <= _TAPS or not (grid.angles.diff() > 0).all():
            raise ValueError(
                f"a correction convolves along the grid, so that must be more than {_TAPS} "
                "ascending points on one axis: sort it, and leave out elevations and ranges"
            )
        self.wraps = grid.start is not None
        # A generator of its own: building or loading a solver leaves the global one alone.
        draws = torch.Generator().manual_seed(0)
        inputs, device = (_FEATURES + 1) * _TAPS, grid.angles.device
        first = torch.randn(layers, channels, inputs, generator=draws, device="cpu")
        self.first = nn.Parameter(first.to(device) / inputs**0.5)
        self.first_bias = nn.Parameter(torch.zeros(layers, channels, 1, device=device))
        self.second = nn.Parameter(torch.zeros(layers, _TAPS, channels, device=device))
        self.second_bias = nn.Parameter(torch.zeros(layers, device=device))
        place = torch.linspace(-1, 1, len(grid), device=device)
        self.register_buffer("place", place, persistent=False)

    def forward(self, layer: int, *features: Tensor) -> Tensor:
        """Return one layer's factors, for three positive features ``(B, N)`` of any range."""
        logarithms = torch.stack(features, dim=1).log().to(self.first.dtype)
        place = self.place.to(logarithms.dtype).expand_as(logarithms[:, :1])
        inputs = self._padded(torch.cat([logarithms / 4, place], dim=1))
        # Two matrix products take under half the time of conv1d, with so few channels.
        size, width = logarithms.shape[2], logarithms.shape[2] + _TAPS - 1
        # With flatten in place of cat, torch 2.10 cannot export this for every batch size.
        windows = torch.cat(inputs.unfold(2, width, 1).permute(1, 2, 0, 3).unbind()).flatten(1)
        hidden = torch.addmm(self.first_bias[layer], self.first[layer], windows).relu()
        taps = (self.second[layer] @ hidden).view(_TAPS, inputs.shape[0], width).unbind()
        change = sum((tap[:, k : k + size] for k, tap in enumerate(taps)), self.second_bias[layer])
        return (_REACH * (change / _REACH).tanh()).exp().to(features[0].dtype)

    def reweighted(self, layer: Layer, x: Tensor) -> Layer:
        """Return the layer with a lambda for each row, judged from X and its gradient."""
        features = row_norms(x), row_norms(layer.gradient(x)), layer.lam.expand_as(x[:, 0])
        # The factor brings the logarithms of typical values near 0.
        factors = self(layer.index, *(10 * (feature + _FAINT) for feature in features))
        inputs = layer.inputs._replace(lam=layer.lam * factors)
        return Layer(layer.atoms, inputs, layer.factors, layer.index)

    def _padded(self, values: Tensor) -> Tensor:
        """Add what both convolutions reach beyond each end of the grid."""
        reach = _TAPS - 1
        if self.wraps:
            return torch.cat([values[..., -reach:], values, values[..., :reach]], dim=2)
        return nn.functional.pad(values, (reach, reach))

    def extra_repr(self) -> str:
        return f"layers={self.first.shape[0]}, channels={self.first.shape[1]}"
