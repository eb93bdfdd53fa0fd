"""Whether exchanging two channels, or negating one, would turn the data into plane waves."""

import itertools

import numpy as np

from torchdoa.estimates import Doubt
from torchdoa.robust._ideal import energy
from torchdoa.robust._observation import Observation

WIRING = Doubt.SWAPPED_CHANNELS | Doubt.FLIPPED_CHANNEL
_SUSPECTS = 8  # the channels that fit worst, among which repairs are tried
_MATERIAL = 0.03  # the share of the signal that plane waves must miss for there to be a fault
_CHANCE = 0.01  # that some repair of a correctly wired array looks as good
_LEFT = 0.4  # a repair leaves at most this part of the misfit
_PRINCIPAL = 0.2  # eigenvalues this far up from the noise to the largest are signals


def wiring_fault(observation: Observation) -> Doubt:
    """Return the fault whose repair brings the principal eigenvectors close to plane waves."""
    levels, vectors = np.linalg.eigh(observation.covariance)
    sensors, excess = len(levels), levels - levels[(len(levels) - 1) // 2]
    rank = np.count_nonzero(excess > _PRINCIPAL * excess[-1])
    # A fault of phase leaves this many real numbers to be fitted by chance.
    if (freedom := rank * (sensors - rank - 1)) < 1:
        return Doubt(0)
    basis, atoms = vectors[:, -rank:].T, observation.layout.atoms
    residual = _unexplained(atoms, basis[None])[0]
    if (misfit := float(energy(residual).sum())) < _MATERIAL * rank:
        return Doubt(0)
    suspects = np.argsort(-energy(residual.T))[:_SUSPECTS]
    pairs = list(itertools.combinations(suspects, 2))
    repairs = np.repeat(basis[None], len(suspects) + len(pairs), axis=0)
    repairs[np.arange(len(suspects)), :, suspects] *= -1
    for repair, (one, other) in zip(repairs[len(suspects) :], pairs, strict=True):
        repair[:, [one, other]] = basis[:, [other, one]]
    shares = energy(_unexplained(atoms, repairs)).sum(1) / misfit
    # By chance, a repair leaves a share s of n real numbers with probability about s^(n / 2).
    if shares.min() > min(_LEFT, (_CHANCE / len(repairs)) ** (2 / freedom)):
        return Doubt(0)
    return Doubt.FLIPPED_CHANNEL if shares.argmin() < len(suspects) else Doubt.SWAPPED_CHANNELS


def _unexplained(atoms: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """Return what is left of each of ``bases`` ``(B, K, M)`` by K greedily chosen ``atoms``."""
    atoms, residual = atoms / np.sqrt(energy(atoms))[:, None], bases
    chosen = np.zeros((len(bases), atoms.shape[1], 0), complex)
    for _ in range(bases.shape[1]):
        best = np.square(np.abs(residual @ atoms.conj().T)).sum(1).argmax(1)
        chosen = np.linalg.qr(np.concatenate([chosen, atoms[best, :, None]], axis=2))[0]
        residual = bases - bases @ chosen.conj() @ chosen.swapaxes(1, 2)
    return residual
