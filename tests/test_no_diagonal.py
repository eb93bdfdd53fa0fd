"""Covariances of cross-correlations alone, as interferometers give them."""

import numpy as np
import pytest
import torch

import torchdoa as td
from torchdoa.dictionaries import check_data
from torchdoa.metrics import matched_errors, resolution_rate

LINE, PAIR = td.ULA(8), np.array([-12.3, 21.7])
KINDS = [
    td.Bartlett,
    td.Capon,
    td.MUSIC,
    td.MinNorm,
    td.RootMUSIC,
    td.ESPRIT,
    td.WSF,
    td.OMP,
    td.SBL,
]


def draw(angles=PAIR, array=LINE, **options):
    options = {"snapshots": 200, "snr_db": 10, "batch": 20, "seed": 0, **options}
    return td.simulate(array, angles, **options)


@pytest.mark.parametrize("kind", [*KINDS, td.SlidingL0])
@pytest.mark.parametrize("snapshots", [200, None])
def test_sources_are_found_and_counted(kind, snapshots):
    estimate = kind(LINE)(td.Covariance(draw().covariance(diagonal=False), snapshots))
    assert (estimate.count == 2).double().mean() >= 0.95
    assert resolution_rate(estimate.angles, PAIR, tolerance=1) >= 0.95
    assert estimate.powers.nanmedian() == pytest.approx(1, abs=0.1)


def test_noise_alone_gives_no_source():
    matrices = draw([], batch=200).covariance(diagonal=False)
    assert (td.MUSIC(LINE)(td.Covariance(matrices, 200)).count == 0).double().mean() >= 0.98


@pytest.mark.parametrize("options", [{}, {"correlation": 0.9}, {"correlation": 1, "snr_db": 30}])
def test_the_diagonal_comes_back(options):
    scene = draw(array=td.CalibratedArray(LINE, gains=np.linspace(0.7, 1.3, 8)), **options)
    completed = check_data(td.Covariance(scene.covariance(diagonal=False), 200), 8)[0].values
    assert (completed - scene.covariance()).abs().median() == 0
    assert (completed - scene.covariance()).abs().amax((1, 2)).median() < scene.noise_power[0] / 2


def test_other_samples_and_dead_sensors_are_left_alone():
    scene = draw(batch=None, dtype=torch.complex64)
    whole, hollow, live = scene.covariance(), scene.covariance(diagonal=False), torch.arange(8) != 3
    batch = torch.stack([whole, 0 * whole, 1e-30 * hollow, hollow * live * live[:, None]])
    completed = check_data(td.Covariance(batch, 200), 8)[0].values
    assert torch.equal(completed[:2], batch[:2])
    assert not completed[3, 3].any()
    assert not batch[2].diagonal().any()
    assert td.MUSIC(LINE)(td.Covariance(batch, 200)).count.tolist() == [2, 0, 2, 2]


def test_lofar(recordings):
    matrix = np.load(recordings / "lofar" / "covariance.npy")
    positions = td.io.read_positions(recordings / "lofar" / "positions.csv")
    sky = td.SteeringDictionary(td.Array(positions, 299_792_458 / 68.359375e6), elevations="auto")
    found = td.MUSIC(sky)(td.Covariance(matrix - np.diag(matrix.diagonal())), 3)
    elevations = found.elevations, [68.94, 32.65, 35.16]
    assert matched_errors(found.angles, [150, 154, 352.37], elevations=elevations).max() < 2
