"""Starts for the fit that need no guess of the gains, and the choice between its optima."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchdoa.arrays import Array, CalibratedArray, Places, short_way
from torchdoa.baselines import WSF
from torchdoa.calibration._fit import GainFit
from torchdoa.dictionaries import Covariance, squared_magnitude

_STARTS = 4
# The azimuths of this many of the best captures are enough to rank the starts.
_VOTERS = 8
# Fits whose chi-squared costs are this close explain the data equally well.
_TIE = 12.0


def best_fit(blank: GainFit, array: Array, live: Tensor) -> tuple[GainFit, bool]:
    """Return the best fit from one with no phases, and whether other azimuths fit as well.

    Of fits that the data cannot tell apart, this is the one nearest to the nominal array.
    """
    if not blank.free.all():
        starts = [_from_known_angles(blank)]
    elif blank.vectors.shape[2] == 1:
        starts = _from_one_capture(blank, array)
    else:
        starts = [blank]
    fits = [_located(start, array, live).converged() for start in starts]
    best = min(fits, key=lambda fit: float(fit.cost))
    slack = _TIE * max(1, float(best.cost) / max(best.freedom, 1))
    tied = [fit for fit in fits if fit.cost <= best.cost + slack]
    chosen = max(tied, key=lambda fit: float(fit.gains.sgn().sum().abs()))
    gaps = [short_way(fit.places.angles - chosen.places.angles).abs().max() for fit in tied]
    return _nearest_to_nominal(chosen.with_excess().with_excess()), bool(max(gaps) > 5)


def _from_known_angles(blank: GainFit) -> GainFit:
    """Take the g that leaves least of each diag(a) g in the noise subspace of its capture."""
    known = ~blank.free
    responses, vectors = blank.manifold.response(*blank.places)[known], blank.vectors[known]
    products = (responses @ responses.mH).conj() * blank.weights[known].amin(1)[:, None, None]
    scale = products.sum(0).diagonal().real.clamp(min=1e-30).rsqrt()
    inside = (vectors @ vectors.mH * products).sum(0) * scale * scale[:, None]
    gains = torch.linalg.eigh(inside).eigenvectors[:, -1] * scale
    return replace(blank, gains=gains / gains.abs().max())


def _from_one_capture(blank: GainFit, array: Array) -> list[GainFit]:
    """Try each azimuth for the best capture. It fixes g, which the other captures then judge."""
    azimuths, order = _azimuths(array), blank.weights[:, 0].argsort(descending=True).tolist()
    responses = _scan(blank, order[0], azimuths)
    gains = blank.vectors[order[0]] * responses.conj() / (squared_magnitude(responses) + 1e-12)
    nominal = gains[:, gains.sgn().sum(0).abs().argmax(), None]
    if is_line(array):
        # All azimuths do equally well, unless they push another capture past endfire.
        gains = gains[:, :: len(azimuths) // 32]
    matches = (_matches(blank, gains, capture, azimuths).amax(1) for capture in order[:_VOTERS])
    scores = torch.stack(list(matches)).sum(0)
    peaks = (scores >= scores.roll(1)) & (scores >= scores.roll(-1))
    best = (scores * peaks).topk(min(_STARTS, int(peaks.sum()))).indices
    return [replace(blank, gains=start) for start in torch.cat([nominal, gains[:, best]], 1).T]


def _located(fit: GainFit, array: Array, live: Tensor) -> GainFit:
    """Give the free captures the azimuths that suit the gains."""
    angles, sources = fit.places.angles.clone(), fit.vectors.shape[2]
    if sources == 1:
        azimuths = _azimuths(array)
        for capture in fit.free.nonzero()[:, 0].tolist():
            angles[capture] = azimuths[
                _matches(fit, fit.gains[:, None], capture, azimuths).argmax()
            ]
    elif fit.free.any():
        gains = fit.gains.new_zeros(len(live)).masked_scatter(live, fit.gains)
        signal = fit.vectors.new_zeros(int(fit.free.sum()), len(live), sources)
        signal[:, live] = (fit.vectors * fit.weights.sqrt()[:, None])[fit.free]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the array is ambiguous")
            estimator = WSF(CalibratedArray(array, gains=gains))
        angles[fit.free] = estimator(Covariance(signal @ signal.mH), sources).angles
    return replace(fit, places=fit.places._replace(angles=angles))


def _nearest_to_nominal(fit: GainFit) -> GainFit:
    """Slide along what the data leaves open, such as a line's phase ramp, to the least errors."""
    for _ in range(3 * (fit.null_space.shape[1] > 2)):
        null = fit.null_space / fit.null_space.norm(dim=0)
        step = null @ torch.linalg.pinv(null[: 2 * len(fit.gains)], rtol=1e-6) @ -fit.log_gains
        trial = fit.moved(step).converged()
        if trial.cost > fit.cost + 1:
            break
        fit = trial
    return fit


def is_line(array: Array) -> bool:
    """Whether the array sees a half plane, with a mirror image behind it."""
    low, high = array.field_of_view
    return high - low < 360 and not array.manifold().is_measured


def _azimuths(array: Array) -> Tensor:
    """Return the middles of cells that cover the view, at most a degree or a quarter beam wide."""
    low, high = array.field_of_view
    count = math.ceil((high - low) * max(1, math.radians(4 * array.aperture)))
    cells = torch.arange(count, dtype=torch.float64, device=array.positions.device)
    return low + (cells + 0.5) * (high - low) / count


def _scan(fit: GainFit, capture: int, azimuths: Tensor) -> Tensor:
    """Return the responses ``(M, N)`` at the elevation and range of a capture's source."""
    rest = (None if v is None else v[capture].expand_as(azimuths) for v in fit.places[1:])
    return fit.manifold.response(*Places(azimuths, *rest))


def _matches(fit: GainFit, gains: Tensor, capture: int, azimuths: Tensor) -> Tensor:
    """Return the share ``(G, N)`` of a capture that each of the gains ``(M, G)`` explains."""
    responses = _scan(fit, capture, azimuths)
    beams = (fit.vectors[capture].conj() * gains).T @ responses
    return squared_magnitude(beams) / (squared_magnitude(gains).T @ squared_magnitude(responses))
