import math

import numpy as np
import pytest
import torch

import torchdoa as td
from torchdoa.metrics import deterministic_crb, oracle_crb, stochastic_crb


class CoupledCircle(td.UCA):
    def manifold(self):
        mixing = torch.eye(6, dtype=torch.complex128) + 0.3j * torch.eye(6).roll(1, 0)
        return super().manifold()._replace(mixing=mixing)


SCENES = [
    (td.ULA(6), [10.0, 22.0], None),
    (CoupledCircle(6), [350.0, 40.0], None),
    (td.URA(3, 2), [30.0, 100.0], [20.0, 55.0]),
]
BOUNDS = [deterministic_crb, stochastic_crb]


def derivatives(function, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return np.stack([(function(point + s) - function(point - s)) / (2 * step) for s in shifts])


def steering(array, directions):
    return array.steering(directions[:2], directions[2:] if len(directions) > 2 else None).numpy()


@pytest.mark.parametrize(("array", "angles", "elevations"), SCENES)
def test_deterministic_bound_inverts_the_numerical_fisher_matrix(array, angles, elevations):
    directions = angles + (elevations or [])
    size, parts = len(directions), np.random.default_rng(0).normal(size=(2, 2, 5))

    def mean(point):
        real, imag = point[size:].reshape(2, 2, 5)
        return (steering(array, point[:size]) @ (real + 1j * imag)).ravel()

    slopes = derivatives(mean, np.r_[directions, parts.ravel()])
    fisher = 2 / 0.1 * (slopes.conj() @ slopes.T).real
    signals = parts[0] + 1j * parts[1]
    bound = deterministic_crb(
        array, angles, snapshots=5, snr_db=10, signals=signals, elevations=elevations
    )
    np.testing.assert_allclose(bound, np.linalg.inv(fisher).diagonal()[:size], rtol=1e-6)


@pytest.mark.parametrize(("array", "angles", "elevations"), SCENES)
def test_stochastic_bound_inverts_the_numerical_fisher_matrix(array, angles, elevations):
    directions = angles + (elevations or [])
    size = len(directions)

    def covariance(point):
        first, second, real, imag, noise = point[size:]
        a = steering(array, point[:size])
        sources = np.array([[first, real + 1j * imag], [real - 1j * imag, second]])
        return a @ sources @ a.conj().T + noise * np.eye(6)

    point = np.r_[directions, 1, 4, 0.6 * 2, 0, 1]
    whitened = np.linalg.inv(covariance(point)) @ derivatives(covariance, point)
    fisher = 30 * np.einsum("iab,jba->ij", whitened, whitened).real
    bound = stochastic_crb(
        array, angles, snapshots=30, snr_db=0, correlation=0.6, powers=[1, 4], elevations=elevations
    )
    np.testing.assert_allclose(bound, np.linalg.inv(fisher).diagonal()[:size], rtol=1e-6)


def test_oracle_bound_inverts_the_numerical_fisher_matrix():
    matrix = np.random.default_rng(0).normal(size=(8, 12, 2)) @ [1, 1j]
    supports, expected = np.zeros((2, 12), dtype=bool), np.zeros((2, 12))
    supports[0, [1, 5, 6]] = supports[1, [0]] = True
    for support, variances in zip(supports, expected, strict=True):
        columns = np.hstack([matrix[:, support], 1j * matrix[:, support]])
        slopes = derivatives(columns.dot, np.ones(columns.shape[1]))
        inverse = np.linalg.inv(2 / 0.3 * (slopes.conj() @ slopes.T).real)
        variances[support] = inverse.diagonal().reshape(2, -1).sum(0)
    np.testing.assert_allclose(oracle_crb(matrix, supports, noise_power=0.3), expected, rtol=1e-6)
    assert oracle_crb(matrix, np.ones(12), noise_power=1).isinf().all()
    assert not oracle_crb(matrix, np.zeros(12), noise_power=1).any()


def test_one_source_on_a_line_has_the_textbook_bound():
    radians = 6 / (20 * 10 * 8 * (8**2 - 1)) / (math.pi * math.cos(math.radians(30))) ** 2
    bound = deterministic_crb(td.ULA(8), [30], snapshots=20, snr_db=10)
    assert bound.sqrt().item() == pytest.approx(math.degrees(math.sqrt(radians)))


@pytest.mark.parametrize("bound", BOUNDS)
def test_batches_broadcast(bound):
    angles, snr = [[0, 10], [-30, 40], [5, 7]], [[0], [20]]
    batch = bound(td.ULA(8), angles, snapshots=10, snr_db=snr, correlation=[0, 1, 0.5])
    assert batch.shape == (2, 3, 2)
    alone = bound(td.ULA(8), angles[1], snapshots=10, snr_db=20, correlation=1)
    torch.testing.assert_close(batch[1, 1], alone)


@pytest.mark.parametrize("bound", BOUNDS)
def test_degenerate_scenes(bound):
    array = td.ULA(8)
    assert bound(array, [10, 10], snapshots=10, snr_db=10).isinf().all()
    assert not bound(array, [10, 20], snapshots=10, snr_db=None, correlation=1).any()
    silent = bound(array, [10, 20], snapshots=10, snr_db=10, powers=[1, 0])
    assert silent.isinf().tolist() == [False, True]
    assert bound(array, [10], elevations=[20], snapshots=10, snr_db=10).isinf().all()
    with pytest.raises(ValueError, match="1 to 7 sources"):
        bound(array, range(8), snapshots=10, snr_db=10)


def test_endfire_cannot_be_identified():
    bound = td.metrics.deterministic_crb(td.ULA(8), [0.0, 90.0], snapshots=10, snr_db=10)
    assert bound.isinf().tolist() == [False, True]
