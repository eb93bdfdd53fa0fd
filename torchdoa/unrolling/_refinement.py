"""Moving peaks off the grid, by steps that can be trained through."""

import math

import torch
from torch import Tensor, nn

from torchdoa.dictionaries import (
    Dictionary,
    Problem,
    Samples,
    SpatialDictionary,
    SteeringDictionary,
    least_squares,
    squared_magnitude,
)
from torchdoa.estimates import Peaks, live_sensors
from torchdoa.unrolling._schedule import Schedule

# In beamwidths: how far a peak is taken to lie from its source, and the longest step.
_SPREAD, _LONGEST_STEP = 1 / 8, 1 / 4
# Central differences over this share of a beamwidth are good to seven digits, and smooth to twelve.
_NUDGE = 1e-4
# As a share of the data's energy: even an exact fit leaves the prior some weight.
_LEAST_VARIANCE = 1e-14


class Refinement(nn.Module):
    """Gauss-Newton steps from the peaks t0 on the negative log-posterior of the directions,

        |Y - A(t) A(t)^+ Y|^2 / sigma^2 + |t - t0|^2 / (2 spread^2),

    with sigma^2 from the residual. Clean data decides alone, so the error falls with the noise,
    and where the fit is poor the peaks stand. Each step can learn a factor on its ``spread``.
    """

    def __init__(self, dictionary: Dictionary, steps: int, *, learned: bool) -> None:
        super().__init__()
        if not isinstance(dictionary, SpatialDictionary):
            raise ValueError(
                f"refine needs an array, since a {type(dictionary).__name__} has no columns "
                "between its grid points: leave it out"
            )
        self.beamwidth = math.degrees(min(1 / dictionary.array.aperture, 1))
        self.spread = Schedule(steps, learned=learned)

    def forward(self, dictionary: Dictionary, samples: Samples, peaks: Peaks) -> Peaks:
        observed = dictionary.observed(samples)
        observed = observed / Problem.scale_of(observed)[:, None, None]
        axes = [peaks.angles] if peaks.elevations is None else [peaks.angles, peaks.elevations]
        places = start = torch.stack(axes, dim=1)
        used = peaks.found[:, None]
        if isinstance(dictionary, SteeringDictionary):
            used = used & live_sensors(dictionary, samples)
        spare = (observed.shape[1] - peaks.found.sum(1)).clamp(min=1)
        freedom = spare * (samples.nominal_snapshots if observed.is_complex() else 0.5)
        longest = _LONGEST_STEP * self.beamwidth
        for spread in (_SPREAD * self.beamwidth * self.spread(places)).unbind():
            columns, slopes = self._linearised(dictionary, peaks, places, used)
            curvature, pull, misfit = _normal_equations(columns, slopes, observed)
            prior = (misfit / freedom + _LEAST_VARIANCE)[:, None] / (2 * spread.square())
            pull = pull - prior * (places - start).flatten(1)
            system = curvature + prior.expand_as(pull).diag_embed()
            step = torch.linalg.solve_ex(system, pull[..., None]).result
            places = places + step.clamp(-longest, longest).view_as(places)
        peaks = _moved(peaks, places)
        if dictionary.points.start is None:
            peaks = peaks._replace(angles=peaks.angles.clamp(*dictionary.points.limits))
        if peaks.elevations is not None:
            peaks = peaks._replace(elevations=peaks.elevations.clamp(-90, 90))
        return peaks

    def _linearised(
        self, dictionary: Dictionary, peaks: Peaks, places: Tensor, used: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the columns ``(B, D, K)``, and their slopes per degree, axis after axis."""

        def columns(places: Tensor) -> Tensor:
            moved = _moved(peaks, places)
            return dictionary.columns_at(moved.point, moved.angles, moved.elevations) * used

        nudge = _NUDGE * self.beamwidth
        nudges = nudge * torch.eye(places.shape[1], dtype=places.dtype, device=places.device)
        slopes = [columns(places + n) - columns(places - n) for n in nudges[..., None].unbind()]
        return columns(places), torch.cat(slopes, dim=2) / (2 * nudge)


def _moved(peaks: Peaks, places: Tensor) -> Peaks:
    elevations = None if peaks.elevations is None else places[:, 1]
    return peaks._replace(angles=places[:, 0], elevations=elevations)


def _normal_equations(
    columns: Tensor, slopes: Tensor, observed: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return half the misfit's Gauss-Newton matrix, half its downhill slope, and the misfit."""
    both, width = torch.cat([observed, slopes], dim=2), observed.shape[2]
    rows = least_squares(columns, both)
    rest = both - columns @ rows
    residual, slopes = rest[..., :width], rest[..., width:]
    signals = rows[..., :width].repeat(1, slopes.shape[2] // max(columns.shape[2], 1), 1).conj()
    curvature = ((slopes.mH @ slopes) * (signals @ signals.mH)).real
    pull = ((slopes.mH @ residual) * signals).real.sum(2)
    return curvature, pull, squared_magnitude(residual).sum((1, 2))
