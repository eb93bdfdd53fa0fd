"""Hung and Kaveh's off-grid problem, against cvxpy with Clarabel, and the off-grid accuracy."""

import math
from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
import torch

import torchdoa as td
from benchmarks.common import Row, best_time, print_table
from torchdoa import metrics

GRID = np.arange(-90.0, 90.0)
LAM, NOISE_POWER, GAP = 1.0, 1.0, 0.01
PROBLEMS, PEER_PROBLEMS, TRIALS = 100, 20, 200
SLIDES = torch.tensor([13.2220, 28.6022], dtype=torch.float64)
# Each method, and how many times faster than the peer it should be.
METHODS = [
    ("ASPG, l2 smoothing", partial(td.ASPG, smoothing="l2"), 30),
    ("ASPG, l1 smoothing", partial(td.ASPG, smoothing="l1"), 30),
    ("ASPG, no smoothing", partial(td.ASPG, smoothing="none"), 100),
    ("LFBF", td.LFBF, None),
]


def real_rows(hermitian: np.ndarray) -> np.ndarray:
    """Return the M^2 real coordinates of Hermitian matrices (..., M, M)."""
    return (hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], -1)


def peer(sensors: int, *, reduced: bool) -> Callable[..., float]:
    """State the problem once with the data as a parameter, which spares cvxpy its compilation.

    ``reduced`` also lends it our trick of keeping only a line's 2 M - 1 independent rows.
    """
    lags = np.subtract.outer(np.arange(sensors), np.arange(sensors))
    radians = np.radians(GRID)[:, None, None]
    atoms = np.exp(1j * math.pi * lags * np.sin(radians)) / sensors
    a, b = real_rows(atoms).T, real_rows(1j * math.pi * lags * np.cos(radians) * atoms).T
    speeds = np.linalg.norm(b, axis=0)
    basis = np.linalg.svd(a)[0][:, : 2 * sensors - 1].T if reduced else np.eye(sensors**2)
    s, p, y = cp.Variable(len(GRID)), cp.Variable(len(GRID)), cp.Parameter(len(basis))
    misfit = cp.sum_squares(y - (basis @ a) @ s - (basis @ b / speeds) @ p) / 2
    penalty = cp.sum(cp.norm(cp.vstack([s, p]), 2, axis=0))
    cones = [s >= 0, cp.abs(p) <= cp.multiply(speeds * math.radians(0.5), s)]
    problem = cp.Problem(cp.Minimize(misfit + LAM * penalty), cones)

    def solve(target: np.ndarray, **options: float) -> float:
        y.value = basis @ target
        problem.solve(solver=cp.CLARABEL, **options)
        return problem.objective.value + (target @ target - y.value @ y.value) / 2

    return solve


def run() -> list[Row]:
    array = td.ULA(8)
    data = td.simulate(array, SLIDES, snapshots=100, snr_db=0, batch=PROBLEMS, seed=0).data
    covariances = (data @ data.mH).numpy() / 100 - NOISE_POWER * np.eye(8)
    targets, full = real_rows(covariances), peer(8, reduced=False)
    optima = np.array([full(target) for target in targets])

    def time_peer(solve: Callable[..., float]) -> tuple[float, float]:
        # The peer may stop at the same accuracy.
        loose = {"tol_gap_rel": GAP, "tol_gap_abs": GAP, "tol_feas": 1e-4}
        seconds, reached = best_time(lambda: [solve(y, **loose) for y in targets[:PEER_PROBLEMS]])
        return seconds / PEER_PROBLEMS, np.abs(reached / optima[:PEER_PROBLEMS] - 1).max()

    peers = {"cvxpy": time_peer(full), "cvxpy on 15 rows": time_peer(peer(8, reduced=True))}
    dictionary = td.CovarianceDictionary(array, GRID, noise_power=NOISE_POWER)
    rows = []
    for name, build, target in METHODS:
        # The fewest iterations, in steps of a tenth, that bring every problem within the gap.
        for iterations in np.geomspace(10, 100_000, 97).astype(int):
            solver = build(dictionary, lam=LAM, iterations=iterations, tol=0)
            gap = (solver(data).objective.numpy() / optima - 1).max()
            if gap <= GAP:
                break
        ours, _ = best_time(partial(solver, data))
        for rival, (theirs, peer_gap) in peers.items():
            accuracy = f"{gap:.2%}; {peer_gap:.2%} above the optimum"
            times, aim = (ours / PROBLEMS, theirs), target if rival == "cvxpy" else None
            rows.append(Row(f"Off-grid to 1 %, {name}", rival, *times, aim, accuracy))
    return rows


def separated_pairs(circular: bool) -> torch.Tensor:
    """Return 90 to 180 degrees apart on a circle, or 15 to 45 either side of a line's broadside."""
    generator = torch.Generator().manual_seed(0)
    first, second = torch.rand(2, TRIALS, dtype=torch.float64, generator=generator)
    if circular:
        return torch.stack([360 * first, 360 * first + 90 + 90 * second], dim=1) % 360
    return torch.stack([-15 - 30 * first, 15 + 30 * second], dim=1)


def report() -> None:
    """Print the RMSE of the defaults, and how often they count two sources."""
    scenes = [("ULA(8), the slides' scene", td.ULA(8), SLIDES.expand(TRIALS, 2), 100, 0)]
    for name, array in [("ULA(8)", td.ULA(8)), ("UCA(8)", td.UCA(8))]:
        angles = separated_pairs(isinstance(array, td.UCA))
        scenes += [(name, array, angles, snapshots, 15) for snapshots in (1, 10, 200)]
    solvers = {name: build for name, build, _ in METHODS} | {"Frank-Wolfe": td.SlidingFrankWolfe}

    def cells(name: str, array: td.Array, angles: torch.Tensor, length: int, snr: int) -> list[str]:
        data = td.simulate(array, angles, snapshots=length, snr_db=snr, seed=0).data
        row = [name, str(length), f"{snr} dB"]
        for build in solvers.values():
            estimate = build(array)(data)
            error = metrics.rmse(estimate.angles, angles, circular=isinstance(array, td.UCA))
            row.append(f"{error:.2f} ({(estimate.count == 2).double().mean():.0%})")
        return row

    print_table(["Scene", "Snapshots", "SNR", *solvers], (cells(*scene) for scene in scenes))
