"""The l0 and CEL0 objectives around two atoms, and the lambdas that select a source count.

These follow Delmer et al. (Sensors 2021). Objectives are written as the solvers write them: with
the dictionary's unit-norm columns b_n, and the data y as given. All results are in double
precision, behind the batch axes of the data.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa import penalties
from torchdoa.arrays import Array
from torchdoa.checks import MAX_DICTIONARY_ENTRIES, Values, as_real, integer, number, one_of
from torchdoa.dictionaries import CovarianceDictionary, Data, Dictionary, squared_magnitude

_PENALTIES = {"l0": penalties.L0, "cel0": penalties.CEL0}
# An atom with less than this share of its energy outside the span of others adds nothing to them.
_DEPENDENT = 1e-11
# A misfit under this share of |y|^2 is rounding error.
_EXACT_FIT = 1e-12
# One call of the recursive search takes about as long as this many supports.
_CALL_COST = 2000


class LambdaInterval(NamedTuple):
    """Each lambda strictly between the ends selects the count. None does if ``low >= high``."""

    low: Tensor
    high: Tensor
    exact: Tensor  # False where the search was cut short, so that the true end may be below ``low``


def loss_surface(
    model: Array | CovarianceDictionary,
    data: Data,
    angles: Values,
    coefficients: Values,
    *,
    lam: float,
    penalty: str = "l0",
) -> Tensor:
    """Return the objective ``(..., P, P)`` over the coefficients of two atoms (Delmer, Figure 1).

        J[i, j] = |g_i b(angles[0]) + g_j b(angles[1]) - y|^2 / 2 + phi(g_i) + phi(g_j)

    Args:
        model: a ``CovarianceDictionary``, or an array to get its default one.
        angles: two azimuths in degrees, which need not lie on the grid.
        coefficients: the real values g, ``(P,)``. A source of power p on M sensors has g = M p.
        penalty: phi, ``"l0"`` or ``"cel0"``.
    """
    dictionary, kind = _dictionary(model), _PENALTIES[one_of(penalty, "penalty", list(_PENALTIES))]
    if not isinstance(dictionary, CovarianceDictionary):
        raise ValueError("a loss surface has real coefficients: use a CovarianceDictionary")
    y, shape = _observed(dictionary, data)
    pair = as_real(angles, "angles", device=y.device)
    values = as_real(coefficients, "coefficients", device=y.device)
    if pair.shape != (2,) or values.ndim != 1:
        raise ValueError("give two angles, and a flat sequence of coefficients for both axes")
    _check_size(len(y), len(values), "coefficients")
    columns = torch.nn.functional.normalize(dictionary.columns_for(pair, None), dim=0)
    points = torch.stack(torch.meshgrid(values, values, indexing="ij"), dim=2)
    quadratic = (points @ (columns.T @ columns) * points).sum(2)
    linear = torch.einsum("ijk,bk->bij", points, y[..., 0] @ columns)
    misfit = (quadratic - 2 * linear + y.square().sum(1, keepdim=True)).relu() / 2
    surface = misfit + kind(number(lam, "lam", zero=True)).value(points.abs())
    return surface.view(shape + surface.shape[1:])


@torch.no_grad()
def pair_landscape(
    model: Array | Dictionary, data: Data, *, lam: float, penalty: str = "l0"
) -> Tensor:
    """Return the least objective ``(..., N, N)`` on each pair of grid points (Delmer, Figure 2).

    Entry (m, n) is the infimum over coefficients that are non-zero at m and n and nowhere else, so
    the diagonal has one atom. With c the least-squares misfit |B x - y|^2 / 2 on a support, that is

        l0:    c(m, n) + 2 lam
        cel0:  min(c(m, n) + 2 lam, c(m) + lam, c(n) + lam, |y|^2 / 2)

    because CEL0 is continuous at 0, and has the global minimum of l0 on any set of columns.

    Args:
        model: any dictionary, or an array to get its ``CovarianceDictionary``.
    """
    dictionary, lam = _dictionary(model), number(lam, "lam", zero=True)
    one_of(penalty, "penalty", list(_PENALTIES))
    y, shape = _observed(dictionary, data)
    columns = _unit_columns(dictionary, y)
    _check_size(len(y), columns.shape[1], "grid points")
    gram, correlations = columns.mH @ columns, columns.mH @ y
    empty = squared_magnitude(y).sum((1, 2))[:, None] / 2
    single = (empty - _single_gains(gram, correlations)).relu() + lam
    landscape = (empty[..., None] - _pair_gains(gram, correlations)).relu() + 2 * lam
    landscape.diagonal(0, 1, 2).copy_(single)
    if penalty == "cel0":
        fewer = single.minimum(empty)
        landscape = landscape.minimum(fewer[:, None]).minimum(fewer[..., None])
    return landscape.view(shape + landscape.shape[1:])


@torch.no_grad()
def lambda_interval(
    model: Array | Dictionary, data: Data, num_sources: int, *, max_supports: int = 10**8
) -> LambdaInterval:
    """Return the lambdas ``(...)`` for which the global l0 minimiser has K = ``num_sources`` atoms.

    With c_k the least misfit |B x - y|^2 / 2 of k atoms, found by exhaustive search, they are

        max over k > K of (c_K - c_k) / (k - K)  <  lam  <  min over k < K of (c_k - c_K) / (K - k).

    The interval holds for CEL0 and the group MCP too, which have the same global minimisers. A
    solver may still end in a local one.

    Args:
        model: any dictionary, or an array to get its ``CovarianceDictionary``.
        max_supports: the most supports of one size to try. Past K, the misfit of all N atoms stands
            in for sizes with more, which can only narrow the interval.
    """
    dictionary, budget = _dictionary(model), integer(max_supports, "max_supports")
    y, shape = _observed(dictionary, data)
    columns = _unit_columns(dictionary, y)
    points = columns.shape[1]
    count = integer(num_sources, "num_sources", most=min(points, dictionary.max_sources))
    _check_size(1, points, "grid points")
    if not all(_affordable(points, size, budget) for size in range(1, count + 1)):
        raise ValueError(
            f"searching {points} grid points for {count} atoms is past max_supports: "
            "use a coarser grid, or raise the limit"
        )
    gram, span = columns.mH @ columns, _span(columns)
    ends = [_ends(gram, columns.mH @ one, span.mH @ one, count, budget) for one in y]
    low, high, exact = torch.tensor(ends, dtype=torch.float64, device=y.device).view(-1, 3).T
    return LambdaInterval(low.reshape(shape), high.reshape(shape), exact.bool().reshape(shape))


def _ends(
    gram: Tensor, correlations: Tensor, reachable: Tensor, count: int, budget: int
) -> tuple[float, float, bool]:
    """Return one sample's interval, from the gains c_0 - c_k."""
    gains = [_best_gain(gram, correlations, size) for size in range(count + 1)]
    high = min((gains[count] - gains[size]) / (count - size) for size in range(count))
    total = float(squared_magnitude(reachable).sum()) / 2
    low, left = 0.0, total - gains[count]
    for size in range(count + 1, len(gram) + 1):
        ceiling = left / (size - count)
        if ceiling <= max(low, _EXACT_FIT * total):
            break
        if not _affordable(len(gram), size, budget):
            return ceiling, high, False
        low = max(low, (_best_gain(gram, correlations, size) - gains[count]) / (size - count))
    return low, high, True


def _affordable(points: int, size: int, budget: int) -> bool:
    calls = math.comb(points, size - 2) if size > 2 else 0
    return max(math.comb(points, size), _CALL_COST * calls) <= budget


def _best_gain(gram: Tensor, correlations: Tensor, size: int) -> float:
    """Return the most that ``size`` atoms take off the misfit."""
    if size <= 2:
        gains = (_single_gains if size == 1 else _pair_gains)(gram, correlations)
        return float(gains.max()) if size else 0.0
    best, singles = 0.0, _single_gains(gram, correlations).tolist()
    for first in range(len(gram) - size + 1):
        # Project this atom out of the later ones.
        rest, pivot = slice(first + 1, None), float(gram[first, first].real)
        shares = gram[rest, first, None] * (1 / pivot if pivot > _DEPENDENT else 0)
        reduced = gram[rest, rest] - shares * gram[first, rest]
        left = correlations[rest] - shares * correlations[first]
        best = max(best, singles[first] + _best_gain(reduced, left, size - 1))
    return best


def _single_gains(gram: Tensor, correlations: Tensor) -> Tensor:
    """Return what each atom takes off the misfit, ``(..., N)``, given B^H y ``(..., N, C)``."""
    energies = gram.diagonal().real
    return squared_magnitude(correlations).sum(-1) * _inverse(energies) / 2


def _pair_gains(gram: Tensor, correlations: Tensor) -> Tensor:
    """Return what each pair takes off the misfit, ``(..., N, N)``."""
    energies = gram.diagonal().real
    shares = gram.conj() * _inverse(energies)[:, None]
    outside = energies - (shares * gram).real
    left = sum(
        squared_magnitude(column[..., None, :] - shares * column[..., None])
        for column in correlations.unbind(-1)
    )
    return _single_gains(gram, correlations)[..., None] + left * _inverse(outside) / 2


def _inverse(energies: Tensor) -> Tensor:
    return torch.where(energies > _DEPENDENT, energies.reciprocal(), 0)


def _span(columns: Tensor) -> Tensor:
    """Return an orthonormal basis of all that the columns can fit."""
    basis, values, _ = torch.linalg.svd(columns, full_matrices=False)
    return basis[:, values > 1e-14 * values[0]]


def _dictionary(model: Array | Dictionary) -> Dictionary:
    return model if isinstance(model, Dictionary) else CovarianceDictionary(model)


def _observed(dictionary: Dictionary, data: Data) -> tuple[Tensor, torch.Size]:
    """Return y ``(B, D, C)``, and the batch axes."""
    samples, shape = dictionary.check(data)
    return dictionary.observed(samples), shape


def _unit_columns(dictionary: Dictionary, y: Tensor) -> Tensor:
    atoms = dictionary.atoms(torch.complex128, y.device)
    return (atoms.matrix / atoms.norms).to(torch.promote_types(atoms.matrix.dtype, y.dtype))


def _check_size(batch: int, side: int, name: str) -> None:
    integer(batch * side**2, f"batch x {name} x {name}", least=0, most=MAX_DICTIONARY_ENTRIES)
