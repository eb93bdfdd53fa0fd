"""The kernel's shortcuts for large arrays change no answer."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdoa as td
from tests.solvers.catalogue import assert_same_angles, draw
from torchdoa.solvers.sliding_l0._beamformer import find_lattice

RNG = np.random.default_rng(0)
ROWS, COLUMNS = np.indices((7, 6)).reshape(2, -1)
GAINS, PHASES = RNG.uniform(0.5, 1.5, 48), RNG.uniform(-180, 180, 48)
# The array, its elevations, and whether an FFT scans it.
ARRAYS = {
    "line": (td.ULA(48), None, True),
    "dense line": (td.ULA(64, 0.3), None, True),
    "line with gaps": (td.Array(RNG.choice(70, 50, replace=False) / 2), None, True),
    "oblique line": (td.Array(np.arange(48)[:, None] * [-0.1, 0.45]), None, True),
    "line with gains": (td.CalibratedArray(td.ULA(48), gains=GAINS, phases=PHASES), None, True),
    "rectangle": (td.URA(6, 7, 0.45), "auto", True),
    "triangles": (td.Array(np.c_[ROWS + COLUMNS % 2 / 2, 0.87 * COLUMNS] / 2), "auto", True),
    "upright panel": (td.Array(np.c_[0 * ROWS, ROWS, COLUMNS] * 0.45), "auto", True),
    "irregular line": (td.Array(RNG.uniform(0.3, 0.6, 48).cumsum()), None, False),
    "scattered": (td.Array(RNG.uniform(0, 2.5, (24, 2))), "auto", False),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", ARRAYS)
def test_the_kernel_matches_a_dense_scan_in_torch(name):
    array, elevations, by_fft = ARRAYS[name]
    model = td.SteeringDictionary(array, elevations=elevations)
    heights = None if elevations is None else [20, 55, 40]
    data = draw(array, [-50, 20, 33], elevations=heights, snapshots=2, snr_db=20, batch=2)
    fused, plain = (td.SlidingL0(model, backend=backend) for backend in ("fused", "torch"))
    assert (len(fused._prepare_kernel().beamformer.roots) > 0) == by_fft
    found, expected = fused(data), plain(data)
    assert found.count.tolist() == [3, 3]
    assert_same_angles(found, expected, 1e-4)
    torch.testing.assert_close(found.standard_errors, expected.standard_errors, rtol=1e-3, atol=0)


@settings(max_examples=25)
@given(st.lists(st.integers(0, 30), min_size=6, unique=True), st.floats(0.5, 9), st.floats(0, 3))
def test_a_lattice_that_is_found_holds_the_sensors(places, step, turn):
    rates = np.array([0, 1, *np.add(places, 2)])[:, None] * [np.cos(turn), np.sin(turn), 0] * step
    indices, steps = find_lattice(rates + 7)
    assert indices.shape[1] == 1
    np.testing.assert_allclose((indices - indices[0]) @ steps, rates, atol=1e-9)


def test_a_line_of_4096():
    array, angles = td.ULA(4096), [-61.0, -0.3, 17.0, 17.02, 44.4]
    found = td.estimate(draw(array, angles, snapshots=1, snr_db=15), array)
    assert found.angles.tolist() == pytest.approx(angles, abs=2e-3)
    assert found.spectrum.count_nonzero() == 5


def test_sources_near_endfire_stay_at_their_end():
    # The neighbour's sidelobes pull the first atom across the seam where the two ends meet.
    array, angles = td.ULA(64), [-77.0, 87.0]
    found = td.SlidingL0(array)(draw(array, angles, snapshots=1, snr_db=40, batch=60))
    assert found.count.tolist() == [2] * 60
    assert (found.angles - torch.tensor(angles)).abs().max() < 0.5


def test_a_narrow_grid_picks_among_grating_lobes():
    array = td.ULA(128, 1.5)
    solver = td.SlidingL0(td.SteeringDictionary(array, np.arange(20, 60, 0.04)))
    found = solver(draw(array, [25, 50], snapshots=1, snr_db=10))
    assert found.angles.tolist() == pytest.approx([25, 50], abs=0.05)
    with pytest.warns(UserWarning, match="ambiguous"):
        td.SteeringDictionary(array)


def test_a_pair_half_a_beamwidth_apart_in_any_phase():
    array = td.ULA(64)
    angles = np.degrees(np.arcsin([0.3, 0.3 + 1 / 64]))
    signals = np.exp(1j * np.outer(np.linspace(0, 2 * np.pi, 72), [0, 1]))[..., None]
    noise = draw(array, [], snapshots=1, snr_db=25, batch=72)
    found = td.SlidingL0(array)(array.steering(angles) @ torch.from_numpy(signals) + noise)
    assert (found.count == 2).all()
    assert ((found.angles - torch.from_numpy(angles)).abs() < 4.5 * found.standard_errors).all()


def test_a_source_beyond_the_reach_of_single_precision():
    array = td.ULA(48)
    data = draw(array, [-20, 31], powers=[1, 1e-13], snapshots=1, snr_db=None)
    found = td.SlidingL0(array, dynamic_range_db=140)(data)
    assert found.angles.tolist() == pytest.approx([-20, 31], abs=1e-3)
