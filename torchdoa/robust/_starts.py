"""Where a fit's sources start: scans of the grid, for directions that promise to explain more."""

import math

import numpy as np

from torchdoa.robust._hypothesis import Hypothesis, loaded_inverse
from torchdoa.robust._ideal import energy, real_inner
from torchdoa.robust._observation import Observation

MOST_SOURCES = 24  # each costs an inverse of order M in every step
# A source starts in the model if it explains this share of what the strongest one does. The ghosts
# of ordinary faults are weaker, and weaker sources are added later, one by one.
_SUBSTANTIAL = 0.15
_ABOVE = 2.0  # times the noise, or it is left to the network
# A greedy search takes no response with less than this share outside the span of the others.
_DISTINCT = 0.3
_NOVEL = 1e-3  # nor does a fit, with less than this share
_RECOVERY = 20  # the factor by which a missing source may have lowered a fit's snapshots


def pursue(observation: Observation, axis: int | None, most: int) -> np.ndarray:
    """Return the substantial sources ``(K, 4)`` of a greedy search, with one more ``axis`` free."""
    directions, atoms = observation.layout.candidates(axis)
    sensors = observation.layout.sensors
    # Only sensors that are clearly noisier count for less, since the weights also weigh errors.
    weights = np.maximum(observation.floors, 2 * observation.usual_floor) ** -0.5
    if observation.noise is None:
        atoms, residual = atoms * weights, observation.covariance * (weights * weights[:, None])
    else:
        whitener = np.linalg.inv(np.linalg.cholesky(observation.noise)) * weights
        atoms, residual = atoms @ whitener.T, whitener @ observation.covariance @ whitener.conj().T
    conjugates, norms = atoms.conj(), energy(atoms)
    basis, outside, chosen = np.zeros((0, sensors), complex), norms, list[int]()
    first, total = 0.0, residual.trace().real
    while len(chosen) < min(most, sensors // 2, MOST_SOURCES):
        gains = real_inner(conjugates @ residual, conjugates) / np.maximum(
            outside, _DISTINCT * norms
        )
        best = int(gains.argmax())
        total -= gains[best]
        noise = min(total / (sensors - len(chosen) - 1), 1)
        first = first or gains[best] - noise
        if gains[best] - noise < _SUBSTANTIAL * first or gains[best] < _ABOVE * noise:
            break
        chosen.append(best)
        if total < _SUBSTANTIAL * first:
            break
        unit = atoms[best] - (basis.conj() @ atoms[best]) @ basis
        unit /= math.sqrt(max(np.vdot(unit, unit).real, 1e-300))
        basis, outside = np.concatenate([basis, [unit]]), outside - np.abs(conjugates @ unit) ** 2
        residual = residual - unit[:, None] * (unit.conj() @ residual)
        residual -= (residual @ unit)[:, None] * unit.conj()
    return directions[chosen]


def score_test(
    fit: Hypothesis, atoms: np.ndarray, *, white: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood that each of ``atoms`` ``(N, M)`` would add, and its power.

    With ``white``, the fit's noise is ignored, as it may have taken that power for itself.
    """
    projector, atoms = fit.outcome.projector, atoms * fit.gains
    covariance = fit.observation.covariance
    if white:
        columns = fit.responses
        adjoint = columns.conj().T
        projector = np.eye(len(columns)) - columns @ loaded_inverse(adjoint @ columns) @ adjoint
        projector *= (len(columns) - fit.count) / np.vdot(projector, covariance).real
    beams = atoms @ projector.T
    norms = np.maximum(real_inner(beams, atoms), 1e-300)
    ratios = np.maximum(real_inner(beams @ covariance.T, beams) / norms, 1)
    ratios[~(norms > _NOVEL / len(projector) * projector.trace().real * energy(atoms))] = 1
    snapshots = min(fit.observation.most, _RECOVERY * fit.outcome.snapshots)
    return snapshots * (ratios - 1 - np.log(ratios)), (ratios - 1) / norms
