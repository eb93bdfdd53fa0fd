"""FISTA, GroupMCP and ALICE against plain NumPy loops of the same iterations."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

import torchdoa as td
from benchmarks.common import SOUBIES, Row, best_time, reduced, soubies_scene, unit_atoms

# The loops are slow, so they get only the first few problems of a batch.
FEW = 8
Stop = Callable[[np.ndarray, np.ndarray], bool]


def fista(
    atoms: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    step: float,
    weights: np.ndarray | float,
    limit: int,
    stop: Stop | None = None,
    restart: bool = False,
) -> np.ndarray:
    adjoint, ahead, t = step * atoms.conj().T, x, 1.0
    for _ in range(limit):
        moved = ahead + adjoint @ (y - atoms @ ahead)
        norms = np.linalg.norm(moved, axis=1, keepdims=True)
        old, x = x, moved * (np.maximum(norms - step * weights, 0) / np.maximum(norms, 1e-30))
        if stop is not None and stop(old, x):
            break
        if restart and np.vdot(ahead - x, x - old).real > 0:
            t = 1.0
        following = (1 + math.sqrt(1 + 4 * t * t)) / 2
        ahead, t = x + (t - 1) / following * (x - old), following
    return x


def group_mcp(atoms: np.ndarray, y: np.ndarray, step: float, lam: float) -> np.ndarray:
    """Without the escape from critical points, which can only add iterations."""

    def settled(tol: float, old: np.ndarray, new: np.ndarray) -> bool:
        return bool(np.linalg.norm(new - old) <= tol * np.linalg.norm(new))

    x = np.zeros((atoms.shape[1], y.shape[1]), y.dtype)
    for _ in range(500):
        norms = np.linalg.norm(x, axis=1, keepdims=True)
        weights = np.maximum(math.sqrt(2 * lam / 0.99) - norms / 0.99, 0)
        old, x = x, fista(atoms, y, x, step, weights, 500, partial(settled, 1e-6), restart=True)
        if settled(1e-5, old, x):
            break
    return x


def alice(atoms: np.ndarray, y: np.ndarray, step: float, lam: float) -> np.ndarray:
    def misfit(x: np.ndarray) -> float:
        return float(np.square(y - atoms @ x).sum())

    def watcher(tol: float, start: np.ndarray) -> Stop:
        fits = [misfit(start)]

        def settled(_: np.ndarray, new: np.ndarray) -> bool:
            fits.append(misfit(new))
            return abs(fits[-1] - fits[-2]) <= tol * fits[-1]

        return settled

    x, adjoint = np.zeros((atoms.shape[1], 1), y.dtype), step * atoms.T
    finished = watcher(1e-6, x)
    for outer in range(2000):
        weights = np.maximum(math.sqrt(2 * lam) - abs(x), 0)
        x = fista(atoms, y, x, step, weights, 200, watcher(1e-2 * 0.9**outer, x))
        settled = watcher(1e-6, x)
        for _ in range(200):
            x = x + adjoint @ (y - atoms @ x)
            x *= abs(x) > math.sqrt(2 * lam * step)
            if settled(x, x):
                break
        if finished(x, x):
            break
    return x


def compare(
    solver: td.solvers.Solver,
    data: torch.Tensor,
    atoms: np.ndarray,
    targets: np.ndarray,
    loop: Callable[..., np.ndarray],
    penalty: Callable[[np.ndarray], float],
) -> tuple[float, float, str]:
    """Return both times per problem, and the mean objectives on the problems that both solved."""
    step, targets = float(np.linalg.norm(atoms, 2) ** -2), targets[:FEW]
    ours, estimate = best_time(lambda: solver(data))
    theirs, solutions = best_time(lambda: [loop(atoms, y, step=step) for y in targets], repeats=2)
    objectives = [
        np.linalg.norm(y - atoms @ x) ** 2 / 2 + penalty(np.linalg.norm(x, axis=1))
        for x, y in zip(solutions, targets, strict=True)
    ]
    reached = f"objective {estimate.objective[:FEW].mean():.6g}; {np.mean(objectives):.6g}"
    return ours / len(data), theirs / FEW, reached


def run() -> Iterator[Row]:
    data = soubies_scene(200).to(torch.complex64)
    problem = data, unit_atoms(SOUBIES).astype(np.complex64), reduced(data)
    plain = partial(fista, x=np.zeros((180, 8), np.complex64), weights=4.0, limit=1000)
    for backend, target in (("fused", 20), ("torch", 3)):
        solver = td.FISTA(SOUBIES, lam=4.0, iterations=1000, tol=0, backend=backend)
        ours, theirs, reached = compare(solver, *problem, plain, lambda r: 4 * r.sum())
        yield Row(f"1,000 FISTA iterations, {backend}", "NumPy loop", ours, theirs, target, reached)

    solver, loop = td.GroupMCP(SOUBIES, lam=115.0), partial(group_mcp, lam=115.0)
    ours, theirs, reached = compare(solver, *problem, loop, lambda r: 115 * (r > 0).sum())
    yield Row("GroupMCP, Soubies scene", "NumPy loop", ours, theirs, 20, reached)

    array = td.UCA(7)
    model = td.CovarianceDictionary(array, np.arange(0, 360, 0.5), noise_power=1.0)
    data = td.simulate(array, np.array([32.0, 48]), snapshots=50, snr_db=0, batch=FEW, seed=0).data
    steering = array.steering(model.grid).numpy()
    columns = (steering[:, None] * steering.conj()).reshape(49, -1) / 7
    excess = ((data @ data.mH).numpy() / 50 - np.eye(7)).reshape(-1, 49, 1)
    # The loop gets the real form of the problem too.
    problem = data, columns.real + columns.imag, excess.real + excess.imag
    solver, loop = td.ALICE(model, lam=0.78), partial(alice, lam=0.78)
    ours, theirs, reached = compare(solver, *problem, loop, lambda r: 0.78 * (r > 0).sum())
    yield Row("ALICE, Delmer scene at 0 dB", "NumPy loop", ours, theirs, 20, reached)
