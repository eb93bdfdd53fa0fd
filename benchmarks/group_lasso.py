"""The l2,1 problem against skglm and cvxpy. Both get it already reduced to M columns."""

from collections.abc import Callable, Iterator
from functools import partial

import cvxpy as cp
import numpy as np
from skglm import GroupLasso

import torchdoa as td
from benchmarks.common import SOUBIES, Row, best_time, reduced, soubies_scene, unit_atoms

BATCH, FEW, LAM, GOAL = 200, 4, 4.0, 1e-5
ATOMS = unit_atoms(SOUBIES)


def objectives(solutions: np.ndarray, targets: np.ndarray) -> np.ndarray:
    misfit = np.linalg.norm(targets - ATOMS @ solutions, axis=(1, 2)) ** 2 / 2
    return misfit + LAM * np.linalg.norm(solutions, axis=2).sum(1)


def with_skglm(targets: np.ndarray, tol: float) -> np.ndarray:
    """It takes one real vector, so each row of X is a group of 16 of its entries."""
    turn = np.kron(np.eye(8), [[0, -1], [1, 0]])
    design = np.asfortranarray(np.kron(ATOMS.real, np.eye(16)) + np.kron(ATOMS.imag, turn))
    model = GroupLasso(16, alpha=LAM / len(design), tol=tol, fit_intercept=False, max_iter=500)
    fits = [model.fit(design, y.ravel().view(float)).coef_.copy() for y in targets]
    return objectives(np.stack(fits).view(complex).reshape(-1, 180, 8), targets)


def with_cvxpy() -> Callable[[np.ndarray, float], np.ndarray]:
    """One real problem with the data as a parameter, so that it is compiled only once."""
    x, y = cp.Variable((180, 16)), cp.Parameter((8, 16))
    turn = np.kron(np.eye(8), [[0, 1], [-1, 0]])
    misfit = cp.sum_squares(ATOMS.real @ x + ATOMS.imag @ x @ turn - y) / 2
    problem = cp.Problem(cp.Minimize(misfit + LAM * cp.sum(cp.norm(x, axis=1))))

    def solve(targets: np.ndarray, tol: float) -> np.ndarray:
        fits = []
        for target in targets:
            y.value = np.ascontiguousarray(target).view(float)
            problem.solve(solver=cp.CLARABEL, tol_gap_rel=tol, tol_feas=tol, max_threads=1)
            fits.append(np.ascontiguousarray(x.value).view(complex))
        return objectives(np.stack(fits), targets)

    return solve


def time_to_goal(solve: Callable[[float], np.ndarray], optima: np.ndarray) -> tuple[float, float]:
    """Time the loosest tolerance that brings every problem within the goal. Also give the gap."""
    for tol in 10 ** -np.arange(2, 9, 0.5):
        reached = solve(tol)
        gap = float((reached / optima[: len(reached)] - 1).max())
        if gap <= GOAL:
            return best_time(partial(solve, tol), repeats=2)[0] / len(reached), gap
    raise RuntimeError(f"no tolerance reaches {GOAL:g} of the optimum")


def run() -> Iterator[Row]:
    data = soubies_scene(BATCH)
    targets, cvxpy = reduced(data)[:FEW], with_cvxpy()
    optima = td.FISTA(SOUBIES, lam=LAM, tol=1e-10, iterations=10**6)(data).objective.numpy()
    optima[:FEW] = np.minimum(optima[:FEW], cvxpy(targets, 1e-8))

    def solve(backend: str, tol: float) -> np.ndarray:
        return td.FISTA(SOUBIES, lam=LAM, tol=tol, backend=backend)(data).objective.numpy()

    default, plain = (time_to_goal(partial(solve, name), optima) for name in ("auto", "fused"))
    for peer, method, target in (("skglm GroupLasso", with_skglm, 150), ("cvxpy", cvxpy, 500)):
        theirs, gap = time_to_goal(partial(method, targets), optima)
        rows = ("by default", default, target), ("the recursion alone", plain, None)
        for name, (ours, our_gap), aim in rows:
            reached = f"{abs(our_gap):.0e}; {gap:.0e} above the optimum"
            yield Row(f"l2,1 to 1e-5, FISTA, {name}", peer, ours, theirs, aim, reached)
