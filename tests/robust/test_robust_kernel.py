"""The fit with faults, against the Gaussian likelihood written out in full."""

import numpy as np
import pytest
from scipy.optimize import minimize

import torchdoa as td
from torchdoa.dictionaries import cover
from torchdoa.kernels.robust.fit import AMPLITUDES, FLOORS, PATTERNS, PENALTY, PHASES, VALUE
from torchdoa.robust._hypothesis import Hypothesis
from torchdoa.robust._layout import Layout
from torchdoa.robust._observation import Observation

ARRAY, ANGLES, SNAPSHOTS = td.UCA(6, 0.5), [40.0, 160.0], 500


def fitted(**faults):
    scene = td.simulate(
        ARRAY, np.array(ANGLES), snapshots=SNAPSHOTS, snr_db=12, faults=td.Faults(**faults), seed=1
    )
    covariance = (scene.data @ scene.data.mH).numpy()
    covariance /= covariance.diagonal().real.mean()
    dictionary = td.SteeringDictionary(ARRAY)
    observation = Observation(
        Layout.of(dictionary, cover(dictionary)), covariance, SNAPSHOTS, 0.003
    )
    start = np.pad(np.radians(ANGLES)[:, None] + 0.02, ((0, 0), (0, 3)))
    return Hypothesis(observation, observation.point_sources(start)), covariance


def misfit(model, covariance):
    return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, covariance)).real


def test_its_likelihood_is_that_of_the_covariance_it_describes():
    fit, covariance = fitted(gain=0.1, phase=10, position=0.02, noise_floor_db=3, diffuse=0.5)
    assert fit.has_errors
    assert fit.has_field
    columns = fit.gains[:, None] * ARRAY.steering(np.degrees(fit.directions[:, 0])).numpy()
    columns += fit.errors
    model = columns @ fit.signals[0] @ columns.conj().T + fit.noise
    assert fit.outcome.misfit == pytest.approx(misfit(model, covariance), abs=1e-9)


@pytest.mark.slow
def test_it_finds_the_mode_and_curvature_that_a_general_optimiser_finds():
    """The oracle has P and every entry of E as unknowns, which the kernel eliminates."""
    fit, covariance = fitted(gain=0.1, phase=10, position=0.02, noise_floor_db=3)
    fit.scales[:] = 0
    fit.scales[[FLOORS, AMPLITUDES, PHASES, PATTERNS]] = 0.2, 0.01, 0.03, 0.005
    fit.families[PENALTY], fit.table[VALUE, 19 : fit.observation.table.shape[1]] = -np.inf, 0
    for _ in range(4):
        fit.refit(fit.observation.scene, SNAPSHOTS, -np.inf)
    positions, scales = 2 * np.pi * ARRAY.coordinates.numpy()[:, :2], fit.scales

    def cost(unknowns):
        angles, level, floors, amplitudes, phases, root, errors = np.split(
            unknowns, [2, 3, 9, 15, 21, 25]
        )
        amplitudes, errors = (
            amplitudes - amplitudes.mean(),
            errors.copy().view(complex).reshape(6, 2),
        )
        waves = np.exp(1j * positions @ [np.cos(angles), np.sin(angles)])
        columns = np.exp(amplitudes + 1j * phases)[:, None] * waves + errors
        columns = columns @ [[root[0], 0], [root[1] + 1j * root[2], root[3]]]
        model = columns @ columns.conj().T + np.diag(np.exp(level + floors))
        terms = (floors, FLOORS), (amplitudes, AMPLITUDES), (phases, PHASES)
        prior = sum(values @ values / (2 * scales[family]) for values, family in terms)
        return (
            SNAPSHOTS * misfit(model, covariance)
            + prior
            + np.sum(np.abs(errors) ** 2) / scales[PATTERNS]
        )

    start = np.r_[np.radians(ANGLES), -3, np.zeros(18), 0.7, 0, 0, 0.7, np.zeros(24)]
    best = minimize(cost, start, method="BFGS", options={"gtol": 1e-3}).x
    deviations = fit.deviations[:, 0]
    assert (np.abs(best[:2] - fit.directions[:, 0]) < 0.1 * deviations).all()

    steps = 1e-4 * np.eye(len(best))
    values = np.array(
        [
            [cost(best + one + other) for other in steps[: n + 1]] + [0] * (48 - n)
            for n, one in enumerate(steps)
        ]
    )
    single = np.array([cost(best + step) for step in steps])
    values = values + np.tril(values, -1).T
    hessian = (values - single - single[:, None] + cost(best)) / 1e-8 + np.eye(len(best))
    assert deviations == pytest.approx(np.sqrt(np.linalg.inv(hessian).diagonal()[:2]), rel=0.1)
