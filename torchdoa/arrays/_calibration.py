"""From a calibration table to a Fourier series in the azimuth.

Most of a sensor's variation with angle is the plane-wave phase of its position. That carrier is
found first and taken out, which leaves a slow pattern that can be smoothed and carried across gaps.
All angles here are in radians, and ascend within one turn.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

# The priors that compete for each sensor: harmonic n has variance exp(-(n / bandwidth)^2).
_BANDWIDTHS = 0.5 * 2 ** (np.arange(13) / 2)
_NOISE_RATIOS = np.logspace(-12, 4, 49)[:, None]
_HARMONICS = np.arange(-128, 129)
_FARTHEST = 48.0  # wavelengths between two sensors
_SHORTEST = 0.5  # the reach of the last search for phase centres
_PLACE = 0.2  # wavelengths between two places that a table tells apart
_REPHASINGS = 3
# In a table with steps this wide, the fit stays within this share of each row. A denser table has
# neighbours to outvote a noisy row, so its tolerance is larger in proportion.
_SPARSE, _TOLERANCE = np.radians(10), 0.15


class Layout(NamedTuple):
    centres: np.ndarray  # (M, 2), wavelengths
    cost: float  # minus the log prior of so lucky a find


class PatternFit(NamedTuple):
    cost: float  # the negative log marginal likelihood
    centres: np.ndarray  # (M, 2), wavelengths
    patterns: np.ndarray  # (M, harmonics), about those centres
    rows: np.ndarray  # (M, G), what they were fitted to, with their own values in the gaps


def fit_series(angles: np.ndarray, table: np.ndarray, closed: bool) -> tuple[np.ndarray, ...]:
    """Return phase centres ``(M, 2)`` and coefficients ``(M, 2 n + 1)`` of harmonics -n to n.

    ``table`` is ``(M, G)`` with NaN in gaps, and ``closed`` says that it goes round the circle.
    """
    known, scale = ~np.isnan(table), np.nanmax(np.abs(table))
    table = np.nan_to_num(table) / scale
    smooth = _smoother(angles)
    fits = (
        _fit(angles, table, known, layout, closed, smooth) for layout in _layouts(angles, table)
    )
    best = min(fits, key=lambda fit: fit.cost)
    patterns = best.patterns + _corrections(angles, best)

    circle = np.linspace(0, 2 * np.pi, 2048, endpoint=False)
    dense = _carriers(best.centres, circle) * (patterns @ _waves(_HARMONICS, circle))
    series = np.fft.fft(dense) / len(circle)
    strength = np.abs(series).max(0)
    orders = np.abs(np.fft.fftfreq(len(circle), 1 / len(circle)))
    highest = max(1, int(orders[strength > 1e-6 * strength.max()].max()))
    return best.centres, scale * series[:, np.arange(-highest, highest + 1)]


def typical_step(angles: np.ndarray) -> float:
    steps = np.diff(angles)
    return float(np.median(steps[steps > 1e-9]))


Smoother = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]


def _fit(
    angles: np.ndarray,
    table: np.ndarray,
    known: np.ndarray,
    layout: Layout,
    closed: bool,
    smooth: Smoother,
) -> PatternFit:
    """Alternate between smoothing each sensor and turning each row's phase to match."""
    slow = _aligned(angles, table * _carriers(layout.centres, angles).conj(), closed)
    waves = _waves(_HARMONICS, angles)
    for _ in range(_REPHASINGS):
        costs, series = zip(*map(smooth, slow, known), strict=True)
        patterns = np.array(series)
        slow = slow * np.exp(1j * np.angle((slow.conj() * (patterns @ waves)).sum(0)))
    rows = np.where(known, slow, patterns @ waves)
    return PatternFit(layout.cost + sum(costs), layout.centres, patterns, rows)


def _corrections(angles: np.ndarray, fit: PatternFit) -> np.ndarray:
    """Return harmonics that bring the patterns back near the rows which they smoothed away.

    In a sparse table, variation that is too fast to follow passes for noise. But a row is then all
    that is known of its direction, and a source there must match it better than any other.
    """
    waves, step = _waves(_HARMONICS, angles), typical_step(angles)
    missed = fit.rows - fit.patterns @ waves
    allowed = _TOLERANCE * max(1, _SPARSE / step) * np.linalg.norm(fit.rows, axis=0)
    excess = missed * (1 - allowed / (np.linalg.norm(missed, axis=0) + 1e-30)).clip(min=0)
    # Each correction is a bell that has fallen to a quarter at the next row. The ridge keeps two
    # rows at nearly one angle from being told apart by huge ones.
    spread = np.exp(-((0.3 * step * _HARMONICS) ** 2))
    spread[spread < 1e-12] = 0  # MKL's solver turns subnormal numbers into NaN.
    spread /= np.linalg.norm(spread)
    design = waves.T * spread
    normal = design.conj().T @ design + 0.03 * np.eye(len(spread))
    return np.linalg.solve(normal, design.conj().T @ excess.T).T * spread


def _aligned(angles: np.ndarray, table: np.ndarray, closed: bool) -> np.ndarray:
    """Give each row the phase that brings it closest to the rows before it."""
    table, latest = table.copy(), table[:, 0]
    for row in table.T:
        row *= np.exp(1j * np.angle(np.vdot(row, latest)))
        latest = np.where(row == 0, latest, row)
    if not closed:
        return table
    # The phase need not come back to itself after a turn, so the excess is spread over the turn.
    excess = np.angle(np.vdot(table[:, 0], latest))
    return table * np.exp(-1j * excess * angles / (2 * np.pi))


def _smoother(angles: np.ndarray) -> Smoother:
    """Return a ridge regression that takes its bandwidth and noise level from the evidence."""
    bandwidths = _BANDWIDTHS[: max(1, np.searchsorted(_BANDWIDTHS, np.pi / typical_step(angles)))]

    @cache
    def basis(mask: bytes, bandwidth: float) -> tuple[np.ndarray, ...]:
        used = np.abs(_HARMONICS) <= 4 * bandwidth
        orders = _HARMONICS[used]
        # The mean is the sensor's gain, which may be far larger than the variation about it.
        spread = np.exp(-((orders / bandwidth) ** 2) / 2) + 10 * (orders == 0)
        design = _waves(orders, angles[np.frombuffer(mask, dtype=bool)]).T * spread
        left, values, right = np.linalg.svd(design, full_matrices=False)
        return used, left, values, spread[:, None] * right.conj().T

    def smooth(row: np.ndarray, known: np.ndarray) -> tuple[float, np.ndarray]:
        row, least, series = row[known], np.inf, np.zeros(len(_HARMONICS), complex)
        for bandwidth in bandwidths:
            used, left, values, right = basis(known.tobytes(), bandwidth)
            inside = left.conj().T @ row
            outside = np.linalg.norm(row - left @ inside) ** 2
            variances = 1 + values**2 / _NOISE_RATIOS
            misfit = outside + (np.abs(inside) ** 2 / variances).sum(1)
            costs = len(row) * np.log(misfit + 1e-30) + np.log(variances).sum(1)
            if costs.min() < least:
                least, ratio = costs.min(), _NOISE_RATIOS[costs.argmin()]
                series[used] = right @ (inside * values / (values**2 + ratio))
        return least, series

    return smooth


def _layouts(angles: np.ndarray, table: np.ndarray) -> Iterator[Layout]:
    """Yield the sensors' phase centres as searches of ever shorter reach find them.

    The farther a search reaches, the more places match a few rows by chance, and turn wildly
    between them. So each is charged for its area. Sensors whose phase is not that of a point do
    best with the last, which leaves them unplaced.
    """
    reach = min(2 / typical_step(angles), _FARTHEST)
    found: list[Layout] = []
    while reach > _SHORTEST:
        centres = _phase_centres(angles, table, reach)
        if found and np.abs(found[-1].centres - centres).max() < 0.05:
            found.pop()
        # The charge is doubled, since the rows' free phases bend towards whatever was found.
        found.append(Layout(centres, 2 * (len(table) - 1) * np.log1p((reach / _PLACE) ** 2)))
        reach /= 2
    yield from found
    yield Layout(np.zeros((len(table), 2)), 0.0)


def _phase_centres(angles: np.ndarray, table: np.ndarray, reach: float) -> np.ndarray:
    """Place each sensor from the placed one that hears the most of the same directions."""
    some = slice(None, None, 1 + len(angles) // 400)
    angles, table = angles[some], table[:, some]
    overlap = np.abs(table) @ np.abs(table).T
    centres = np.zeros((len(table), 2))
    placed = np.arange(len(table)) == overlap.sum(1).argmax()
    while not placed.all():
        offers = np.where(placed[:, None] & ~placed, overlap, -1)
        old, new = np.unravel_index(offers.argmax(), offers.shape)
        centres[new] = centres[old] + _baseline(angles, table[new] * table[old].conj(), reach)
        placed[new] = True
    return centres - centres.mean(0)


def _baseline(angles: np.ndarray, fringes: np.ndarray, reach: float) -> np.ndarray:
    """Return the offset ``(2,)`` between two sensors whose product a_1 conj(a_0) is ``fringes``."""
    baseline = np.zeros(2)
    for count, step in [(int(reach / _PLACE), _PLACE), (10, _PLACE / 10)]:
        offsets = np.arange(-count, count + 1) * step
        along_x, along_y = (_waves(-2 * np.pi * offsets, f(angles)) for f in (np.cos, np.sin))
        match = np.abs((along_x * fringes * _carriers(-baseline, angles)) @ along_y.T) + 1e-30
        # A narrow sector hardly shows how far forward a sensor is, so near places win ties.
        match *= 1 - 0.005 * np.hypot(offsets[:, None], offsets)
        baseline += offsets[list(np.unravel_index(match.argmax(), match.shape))]
    return baseline


def _carriers(centres: np.ndarray, angles: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * centres @ np.stack([np.cos(angles), np.sin(angles)]))


def _waves(rates: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.outer(rates, points))
