"""Fitting sources to the data one at a time, and judging how many of them are real."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdoa.dictionaries import Dictionary, Samples, least_squares, noise_peak, squared_magnitude
from torchdoa.estimates._beams import beam_powers, double_atoms
from torchdoa.estimates._peaks import Peaks, highest_peak
from torchdoa.modules import choose, is_known_false

DYNAMIC_RANGE_DB = 20.0

_SWEEPS = 6
# Among equal sources in one snapshot, the first few stand out only once the rest are fitted too.
_PATIENCE = 3


class PeakFit(NamedTuple):
    """The least-squares fit of Y on some sources."""

    peaks: Peaks
    columns: Tensor  # (B, M, K), zero where there is no source
    rows: Tensor  # (B, K, C)
    residual: Tensor  # (B, M, C)
    misfit: Tensor  # (B,), the energy of the residual


def live_sensors(dictionary: Dictionary, samples: Samples) -> Tensor:
    """Return False ``(B, M, 1)`` for each sensor of an array that gave only zeros.

    A fit that took those zeros for measurements would explain them with further sources.
    """
    energies = squared_magnitude(samples.factor.detach()).sum(2, keepdim=True)
    live = energies > 1e-12 * samples.energy[:, None, None]
    return live if dictionary.points.angular else torch.ones_like(live)


def fit_peaks(dictionary: Dictionary, samples: Samples, peaks: Peaks) -> PeakFit:
    columns = dictionary.columns_at(peaks.point, peaks.angles, peaks.elevations)
    columns = columns * (peaks.found[:, None] & live_sensors(dictionary, samples))
    rows = least_squares(columns, samples.factor)
    residual = samples.factor - columns @ rows
    return PeakFit(peaks, columns, rows, residual, squared_magnitude(residual).sum((1, 2)))


def refit(dictionary: Dictionary, samples: Samples, fit: PeakFit) -> PeakFit:
    """Move each source to the peak of its beam once the other sources are subtracted.

    This is the idea of RELAX (Li and Stoica 1996), for all sources at once. A source stays within
    the half-power beam in which it began, and a sweep is kept only if it lowers the misfit.
    """
    if is_known_false(fit.peaks.found):
        return fit
    columns = _unit_columns(dictionary, samples)
    overlap = beam_powers(fit.columns.detach(), columns.detach())
    beam = overlap >= overlap.amax(2, keepdim=True) / 2
    for _ in range(_SWEEPS):
        energies = squared_magnitude(fit.rows).sum(2)
        alone = fit.columns * energies[:, None] + fit.residual @ fit.rows.mH
        alone = alone / torch.where(energies > 0, energies, 1)[:, None]
        peaks = _highest(dictionary, beam_powers(alone, columns) * beam)
        moved = fit_peaks(dictionary, samples, peaks._replace(found=fit.peaks.found))
        better = moved.misfit < fit.misfit * (1 - 1e-5)
        if is_known_false(better):
            break
        fit = choose(better, moved, fit)
    return fit


def pursue(
    dictionary: Dictionary,
    samples: Samples,
    num_sources: int | None,
    *,
    refine: bool = True,
    dynamic_range_db: float = DYNAMIC_RANGE_DB,
) -> PeakFit:
    """Add the atom that best matches the residual, ``num_sources`` times or while that pays."""
    columns = _unit_columns(dictionary, samples)
    nothing = columns.real.new_zeros(samples.values.shape[0], 0, len(dictionary.grid))
    fit = fit_peaks(dictionary, samples, _highest(dictionary, nothing))
    misfits, running = fit.misfit[:, None], samples.energy > 0
    count, best = torch.zeros_like(running, dtype=torch.long), fit
    for size in range(1, (num_sources or min(dictionary.max_sources, dictionary.sensors - 1)) + 1):
        heights = beam_powers(fit.residual, columns).sum(1, keepdim=True)
        added = _highest(dictionary, heights * running[:, None, None], between=refine)
        fit = fit_peaks(dictionary, samples, _extend(fit.peaks, added))
        fit = refit(dictionary, samples, fit) if refine and size > 1 else fit
        misfits = torch.cat([misfits, fit.misfit[:, None]], dim=1)
        if num_sources is None:
            keep = running & (significant_count(samples, misfits, dynamic_range_db) == size)
            running = running & _in_range(misfits, dynamic_range_db)[:, -1]
        else:
            keep = running
        count = count.masked_fill(keep, size)
        absent = added._replace(found=torch.zeros_like(added.found))
        best = best._replace(peaks=choose(keep, fit.peaks, _extend(best.peaks, absent)))
        running = running & (size - count < _PATIENCE) & (fit.misfit > 1e-12 * samples.energy)
        if is_known_false(running):
            break
    return fit_peaks(dictionary, samples, best.peaks)


def significant_count(samples: Samples, misfits: Tensor, dynamic_range_db: float) -> Tensor:
    """Return the count ``(B,)`` to believe, given the misfits ``(B, K + 1)`` of 0 to K sources.

    An atom fitted to white noise lowers log(misfit) by about Gamma(L) / ((M - k) L), whatever the
    noise level. Each source is charged what the best of a few M such atoms seldom reaches.
    """
    sensors, snapshots = samples.values.shape[1], samples.nominal_snapshots
    price = noise_peak(sensors, snapshots)
    levels = (misfits.detach() / misfits.detach()[:, :1]).nan_to_num(1.0).clamp(min=1e-12)
    spare = sensors - 0.5 - torch.arange(levels.shape[1] - 1, device=levels.device)
    gains = -levels.log().diff() * spare * snapshots * _in_range(levels, dynamic_range_db)
    return torch.nn.functional.pad(gains - price, (1, 0)).cumsum(1).argmax(1)


def _in_range(misfits: Tensor, dynamic_range_db: float) -> Tensor:
    """Whether each source explains enough, next to the first, to be more than model error."""
    explained = -misfits.detach().diff()
    return explained > explained[:, :1] * 10 ** (-dynamic_range_db / 10)


def _unit_columns(dictionary: Dictionary, samples: Samples) -> Tensor:
    atoms = double_atoms(dictionary, samples)
    return atoms.matrix if dictionary.normalize else atoms.matrix / atoms.norms


def _highest(dictionary: Dictionary, heights: Tensor, between: bool = True) -> Peaks:
    # The columns of a plain matrix have nothing between them.
    return highest_peak(heights, dictionary.points, between=between and dictionary.points.angular)


def _extend(peaks: Peaks, more: Peaks) -> Peaks:
    pairs: Any = zip(peaks, more, strict=True)
    joined: Any = (None if old is None else torch.cat([old, new], dim=1) for old, new in pairs)
    return Peaks(*joined)
