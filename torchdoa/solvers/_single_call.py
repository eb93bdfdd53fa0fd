"""One small sample through ISTA or FISTA, in NumPy around the kernel.

The general road takes some 500 torch operations, which for one sample cost ten times as much as 16
layers. This one gives the same estimate, and a test holds the two together.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdoa.dictionaries import (
    Atoms,
    Dictionary,
    Samples,
    SteeringDictionary,
    noise_peak,
    noise_share,
)
from torchdoa.estimates import RIPPLE, Estimate, coefficients_of
from torchdoa.unrolling import ForwardBackward, Request, Task, bridge, level_between

# With more numbers than this in the data, the overhead no longer matters.
_SMALL = 2**16


class _Plan(NamedTuple):
    """All that depends on the solver and on the number of columns alone."""

    key: Any
    tables: tuple[Any, ...]
    new_workspace: Callable[[], Any]
    idle: list[Any]  # workspaces that no thread is using
    operator: np.ndarray
    gains: np.ndarray
    rates: np.ndarray
    mixing: np.ndarray | None
    angles: np.ndarray
    neighbours: np.ndarray  # (most + 1, N), filled up with the point itself
    inside: np.ndarray  # (N,), False at an end of the grid


def solve_one(
    solver: ForwardBackward,
    pose: Callable[[Samples, Request], Task],
    ratio: float | None,
    newton: bool,
    samples: Samples,
    request: Request,
    shape: Any,
) -> Estimate | None:
    """Return the estimate, or None for anything out of the ordinary. ``ratio`` is ``lam_ratio``."""
    from torchdoa.kernels.proximal import loops

    dictionary, values = solver.dictionary, samples.values
    if (
        type(dictionary) is not SteeringDictionary
        or samples.is_covariance
        or values.dtype != samples.dtype
        or values.numel() > _SMALL
        or (factor := _factor(values.numpy(force=True)[0].astype(complex, order="C"))) is None
    ):
        return None
    atoms = dictionary.atoms(samples.dtype, values.device)
    if (plan := _plan(solver, partial(pose, samples, request), atoms, samples)) is None:
        return None
    real, scale = plan.operator.dtype, math.sqrt(np.vdot(factor, factor).real)
    target = factor.T / scale
    y = np.concatenate([target.real, target.imag], axis=1).astype(real, order="C")
    if request.lam is not None:
        lam = min(request.lam.item() / scale, 1e15)
    else:
        peak = math.sqrt(_squares((y @ plan.operator.T).reshape(2 * len(y), -1)).max())
        lam = (
            ratio * peak if ratio else _default_lam(target, peak, samples.weight, solver.lam_share)
        )

    x, counts = np.zeros((1, 2 * len(y), len(plan.gains)), real), np.zeros(1, np.int64)
    converged, levels = np.zeros(1, bool), np.array([real.type(lam)], float)
    if newton:
        rows = bridge.newton_solution(atoms, target[None], levels)[0]
        x[0, ::2], x[0, 1::2] = rows.real, rows.imag
    batch = loops.Batch(y[None], x, levels, counts, converged, solver.iterations, solver.tol)
    try:
        workspace = plan.idle.pop()
    except IndexError:
        workspace = plan.new_workspace()
    loops.forward_backward(0, 1, workspace, batch, *plan.tables)
    plan.idle.append(workspace)

    squares, residual = _squares(x[0]), y - x.reshape(len(y), -1) @ plan.operator
    norms = np.sqrt(squares)
    objective = (float(np.vdot(residual, residual)) / 2 + lam * float(norms.sum())) * scale**2
    found = _centroids(norms / plan.gains, plan, request.num_sources or dictionary.max_sources)
    powers = _powers(found, factor, plan) / samples.weight
    found = dictionary.points.wrap(dictionary.points.wrap(found).astype(real))
    order, sources = found.argsort(), np.full((2, request.num_sources or len(found)), np.nan, real)

    def field(value: Any, dtype: Any = None) -> Tensor:
        array = np.array(value, dtype)
        return torch.from_numpy(array.reshape((*shape, *array.shape)))

    # In single precision, the square of the data's scale may be infinite.
    with np.errstate(over="ignore"):
        sources[:, : len(found)] = found[order], powers[order]
        return Estimate(
            angles=field(sources[0]),
            powers=field(sources[1]),
            count=field(len(found), np.int64),
            spectrum=field(
                squares * (scale**2 / samples.weight / plan.gains.astype(float) ** 2), real
            ),
            grid=torch.from_numpy(plan.angles.astype(real)),
            objective=field(objective, real),
            iterations=field(counts[0]),
            converged=field(converged[0]),
            build_coefficients=partial(
                _coefficients, dictionary, samples.for_later(), atoms, x, scale, shape
            ),
        )


def _factor(data: np.ndarray) -> np.ndarray | None:
    """Return ``Samples.factor``, if every sensor has ordinary values and the rank is full."""
    energies = _squares(data.view(float).T)
    if not 1e-200 < energies.min() <= energies.max() < 1e200:
        return None
    if data.shape[1] <= data.shape[0]:
        return data
    try:
        return np.linalg.cholesky(data @ data.conj().T)
    except np.linalg.LinAlgError:
        return None


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("cn,cn->n", rows, rows)


def _default_lam(target: np.ndarray, peak: float, snapshots: int, share: float) -> float:
    noise, sensors = None, target.shape[1]
    if snapshots > 1:
        values = np.linalg.eigvalsh(target @ target.conj().T)[None, ::-1].clip(min=0)
        power = noise_share(values, max(snapshots, sensors))[0]
        noise = np.sqrt(power * noise_peak(sensors, snapshots))
    return float(level_between(noise, peak, share))


def _centroids(heights: np.ndarray, plan: _Plan, wanted: int) -> np.ndarray:
    """Return the angles of ``find_peaks`` on a sparse spectrum."""
    order, empty = (-heights).argsort(kind="stable"), heights <= 0
    best = rank = order.argsort()
    for _ in range(RIPPLE):
        best = np.where(empty, rank, np.minimum.reduce(best[plan.neighbours]))
    summit = order[best]
    while ((higher := summit[summit]) != summit).any():
        summit = higher
    masses = np.bincount(summit, heights)
    index = (-masses).argsort()[: min(wanted, np.count_nonzero(masses))]
    offsets = (plan.angles - plan.angles[summit] + 180) % 360 - 180
    weights = heights * (abs(offsets) < 90)
    shift = np.bincount(summit, weights * offsets)[index] / np.bincount(summit, weights)[index]
    return plan.angles[index] + shift * plan.inside[index]


def _powers(angles: np.ndarray, factor: np.ndarray, plan: _Plan) -> np.ndarray:
    """Return the energy of each source in a least-squares fit."""
    turns = np.radians(angles)
    columns = np.exp(1j * (plan.rates @ np.array([np.cos(turns), np.sin(turns), turns])))
    columns = columns if plan.mixing is None else plan.mixing @ columns
    adjoint = columns.conj().T
    gram = adjoint @ columns
    gram.flat[:: len(gram) + 1] *= 1 + 1e-12
    return (abs(np.linalg.solve(gram, adjoint @ factor)) ** 2).sum(1)


def _plan(
    solver: ForwardBackward, pose: Callable[[], Task], atoms: Atoms, samples: Samples
) -> _Plan | None:
    """Return the plan, which lasts as long as the atoms do and the solver stays as it is."""
    learned = (getattr(solver, name).log_factors for name in solver.schedules)
    factors = [None if f is None else f.numpy(force=True).tobytes() for f in learned]
    key = factors, solver.iterations, solver.tol, min(samples.values.shape[1:])
    plan = atoms.derived.get("single call")
    if plan is not None and plan.key == key:
        return plan
    dictionary: Any = solver.dictionary
    grid, points = dictionary.points, np.arange(len(atoms.gains))
    if (
        grid.elevations is not None
        or grid.ranges is not None
        or (grid.twins.numpy() != points).any()
    ):
        return None
    task = pose()
    here, there = grid.edges[:, grid.edges[0].argsort()].numpy()
    place = np.arange(len(here)) - np.searchsorted(here, here)
    neighbours = np.tile(points, (place.max(initial=0) + 2, 1))
    neighbours[place, here] = there
    rates, mixing, _ = dictionary.array.manifold()
    plan = atoms.derived["single call"] = _Plan(
        key,
        solver.tables(task.start, task.layers).arguments(),
        bridge.kernel_inputs(task.layers)[1],
        [],
        bridge.to_array(atoms.operator),
        bridge.to_array(atoms.gains),
        bridge.to_array(rates[:, [0, 1, 3]]),
        None if mixing is None else bridge.to_array(mixing),
        bridge.to_array(grid.angles.double()),
        neighbours,
        (grid.lines[0].numpy() != points).all(0),
    )
    return plan


def _coefficients(
    dictionary: Dictionary, samples: Samples, atoms: Atoms, x: np.ndarray, scale: float, shape: Any
) -> Tensor:
    rows = atoms.unpack(torch.from_numpy(x[0])) * (scale / atoms.gains[:, None])
    points = torch.arange(len(rows))
    found = coefficients_of(dictionary, samples, torch.zeros_like(points), points, rows)
    return found.reshape(*shape, *found.shape[1:])
