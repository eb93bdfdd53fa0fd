"""Calibration of each sensor's gain and phase."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdoa.arrays import Array, CalibratedArray, Places, Subarray, short_way, source_places
from torchdoa.calibration._captures import covariances, subspaces
from torchdoa.calibration._fit import GainFit
from torchdoa.calibration._notes import listed, undetermined, unexplained
from torchdoa.calibration._search import best_fit, is_line
from torchdoa.checks import ModelWarning, Values, as_tensor, integer
from torchdoa.dictionaries import Data, check_array

# The fit inverts a dense matrix with a row for each unknown.
MAX_UNKNOWNS = 4096


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of ``calibrate``, for M sensors and C captures of K sources.

    Errors are standard deviations. They include what the model leaves unexplained, but not what
    ``notes`` calls undetermined, and are infinite where nothing measures them.

    Attributes:
        array: the array with these gains, for any estimator.
        gains: ``(M,)`` complex, relative to the first working sensor. 0 for one with no signal.
        gain_errors: ``(M,)`` as shares of each amplitude.
        phase_errors: ``(M,)`` degrees.
        angles: ``(C, K)`` degrees, as given or as fitted. NaN for a capture that was left out.
        angle_errors: ``(C, K)`` degrees, and 0 for an angle that was given.
        misfit_db: ``(C,)`` the share of each capture's signal that the model does not explain.
        notes: what the data cannot determine and what does not fit, a few sentences each.
    """

    array: CalibratedArray
    gains: Tensor
    gain_errors: Tensor
    phase_errors: Tensor
    angles: Tensor
    angle_errors: Tensor
    misfit_db: Tensor
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        amplitudes = ", ".join(f"{value:.3g}" for value in self.gains.abs().tolist())
        phases = ", ".join(f"{value:.1f}" for value in self.gains.angle().rad2deg().tolist())
        return "\n".join(
            [f"Calibration(amplitudes=[{amplitudes}], phases=[{phases}])", *self.notes]
        )


@torch.no_grad()
def calibrate(
    captures: Data | Sequence[Data],
    array: Array,
    angles: Values | None = None,
    *,
    num_sources: int | None = None,
    elevations: Values | None = None,
    ranges: Values | None = None,
) -> Calibration:
    """Fit the complex gains g in Y_c = diag(g) A(angles_c) S_c + N_c to a few captures.

    The waveforms S and each sensor's noise level are unknown. This is weighted subspace fitting, in
    g and the unknown angles together. The phases may be of any size, unless every capture holds
    several sources at unknown angles: that search starts from the nominal array. Whatever the
    data cannot determine is in the result's ``notes``, and is raised as one ``ModelWarning``.

    Args:
        captures: ``(C, M, L)`` snapshots, a ``Covariance`` of ``(C, M, M)``, or a list of single
            captures of either kind and of any lengths.
        array: the nominal array.
        angles: ``(C,)`` azimuths in degrees, or ``(C, K)`` for K sources in each capture. NaN marks
            a capture whose angles are unknown, and None says that all are.
        num_sources: K, where ``angles`` does not show it. The default is 1.
        elevations, ranges: of the sources, if they are known to lie above the horizon or near: a
            number, or shaped like ``angles``.
    """
    matrices, snapshots = covariances(captures, check_array(array).sensors)
    matrices, snapshots = matrices.to(array.positions.device), snapshots.to(array.positions.device)
    places, free = _places(array, len(matrices), angles, num_sources, elevations, ranges)
    sources = places.angles.shape[1]
    integer(
        2 * array.sensors + sources * int(free.sum()), "the number of unknowns", most=MAX_UNKNOWNS
    )

    live = matrices.diagonal(0, 1, 2).real.sum(0) > 0
    while True:
        if live.sum() <= sources:
            raise ValueError(
                f"fewer than {sources + 1} sensors carry a signal: check that the captures hold a "
                "source well above the noise"
            )
        spaces = subspaces(matrices[:, live][:, :, live], snapshots, sources)
        if not spaces.silent.any():
            break
        live = live.masked_scatter(live, ~spaces.silent)

    used, amplitudes = ~spaces.empty, spaces.floors.sqrt()
    blank = GainFit(
        Subarray(array, live.nonzero()[:, 0].tolist()).manifold(),
        spaces.vectors[used],
        spaces.variances[used],
        spaces.vectors[used].norm(dim=(0, 2)).to(torch.complex128),
        Places._make(None if values is None else values[used] for values in places),
        free[used],
    )
    fit, ambiguous = best_fit(blank, array, live)
    gain_errors, phase_errors, angle_errors = _standard_errors(fit)

    notes = []
    if not live.all():
        notes.append(f"No signal reaches {listed('sensor', ~live)}, whose gain is set to 0.")
    if not used.all():
        notes.append(f"No source stands out in {listed('capture', ~used)}, left out of the fit.")
    if spaces.crowded.any():
        notes.append(
            f"A further source shows in {listed('capture', spaces.crowded)}, and may bias the "
            "gains. Give the angles of all sources, or their number."
        )
    notes += unexplained(fit, array, live, used.nonzero()[:, 0])
    notes += undetermined(fit, array, ambiguous, phase_errors)
    if notes:
        warnings.warn(" ".join(notes), ModelWarning, stacklevel=3)

    gains = _spread(fit.gains * amplitudes / (fit.gains[0] * amplitudes[0]), live, 0)
    found = fit.places.angles.where(~fit.free[:, None], _in_view(fit.places.angles, array))
    misfits = (fit.misfits * fit.weights).sum(1) / fit.weights.sum(1)
    return Calibration(
        array=CalibratedArray(array, gains=gains),
        gains=gains,
        gain_errors=_spread(gain_errors, live, math.inf),
        phase_errors=_spread(phase_errors, live, math.inf),
        angles=_spread(found, used, math.nan),
        angle_errors=_spread(angle_errors, used, math.inf),
        misfit_db=_spread(10 * misfits.log10(), used, math.nan),
        notes=tuple(notes),
    )


def _places(
    array: Array,
    captures: int,
    angles: Values | None,
    num_sources: int | None,
    elevations: Values | None,
    ranges: Values | None,
) -> tuple[Places, Tensor]:
    """Return the sources' places ``(C, K)``, and which captures ``(C,)`` have unknown azimuths."""

    def table(values: Values, name: str) -> Tensor:
        tensor = as_tensor(values, name).to(array.positions.device)
        if tensor.ndim == 1:
            return tensor[None] if captures == 1 else tensor[:, None]
        return tensor

    sources = (
        1 if num_sources is None else integer(num_sources, "num_sources", most=array.sensors - 1)
    )
    given = table([[math.nan] * sources] * captures if angles is None else angles, "angles")
    given = given.expand(captures, 1) if given.ndim == 0 else given
    if given.ndim != 2 or len(given) != captures or not given.shape[1]:
        raise ValueError(
            f"there are {captures} captures, so angles must have shape ({captures},) or "
            f"({captures}, K), not {tuple(as_tensor(angles, 'angles').shape)}"
        )
    if num_sources is not None and given.shape[1] != sources:
        raise ValueError(f"num_sources is {sources}, but each capture has {given.shape[1]} angles")
    free = given.isnan().all(1)
    if (given.isnan().any(1) & ~free).any():
        raise ValueError("a capture's angles must be all known or all NaN: give the missing ones")
    heights = None if elevations is None else table(elevations, "elevations")
    distances = None if ranges is None else table(ranges, "ranges")
    places = source_places(array, given.masked_fill(free[:, None], 0), heights, distances)
    if places.angles.shape != given.shape:
        raise ValueError("elevations and ranges must be numbers, or be shaped like the angles")
    return places, free


def _standard_errors(fit: GainFit) -> tuple[Tensor, Tensor, Tensor]:
    """Return those of the amplitudes and phases relative to the first sensor, and of the angles."""
    size, covariance = 2 * len(fit.gains), fit.covariance
    null = fit.null_space / fit.null_space.norm(dim=0)
    # The fit was moved along its null space to the smallest gain errors, and so is its scatter.
    kept = torch.eye(size, device=null.device) - null[:size] @ torch.linalg.pinv(
        null[:size], rtol=1e-6
    )
    relative = (kept.view(2, -1, size) - kept.view(2, -1, size)[:, :1]).flatten(0, 1)
    gains, phases = (relative @ covariance[:size, :size] * relative).sum(1).abs().sqrt().view(2, -1)
    turns = (
        covariance.diagonal()[size:].sqrt().masked_fill(null[size:].norm(dim=1) > 1e-4, math.inf)
    )
    angles = torch.zeros_like(fit.places.angles).masked_scatter(fit.free[:, None], turns)
    if fit.freedom <= 0 and not fit.variances.any():
        gains, phases = torch.full_like(gains, math.inf), torch.full_like(phases, math.inf)
    return gains, phases.rad2deg(), angles


def _in_view(angles: Tensor, array: Array) -> Tensor:
    """Return azimuths in the turn of the field of view, and in front of a line."""
    middle = sum(array.field_of_view) / 2
    turned = short_way(angles - middle)
    return middle + (turned.deg2rad().sin().asin().rad2deg() if is_line(array) else turned)


def _spread(values: Tensor, where: Tensor, filler: float) -> Tensor:
    whole = values.new_full((len(where), *values.shape[1:]), filler)
    return whole.index_put((where,), values)
