"""Changes to the data that cannot move a source."""

import cmath

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdoa as td
from tests.solvers.catalogue import (
    ESTIMATORS,
    ULA_ONLY,
    assert_same_angles,
    draw,
    each,
    short,
)

POSITIONS = td.ULA(7).coordinates[:, :2]
scenes = st.builds(
    lambda first, gap, snapshots, seed: draw(
        td.ULA(7), [first, first + gap], snapshots=snapshots, snr_db=20, seed=seed
    ),
    st.floats(-50, 0),
    st.floats(30, 50),
    st.sampled_from([7, 30]),
    st.integers(0, 2**20),
)
few = settings(max_examples=4)


def solve(kind, data, positions=POSITIONS):
    return kind(td.Array(positions))(data, 2)


@each(ESTIMATORS)
@few
@given(scenes, st.floats(-8, 8), st.floats(0, 6.28))
def test_scale_and_common_phase(kind, data, exponent, phase):
    changed = data * cmath.rect(10**exponent, phase)
    assert_same_angles(solve(kind, changed), solve(kind, data), 0.01)


@each(ESTIMATORS)
@few
@given(scenes, st.integers(0, 2**20))
def test_unitary_mixing_of_the_snapshots(kind, data, seed):
    size, generator = data.shape[1], torch.Generator().manual_seed(seed)
    unitary = torch.linalg.qr(torch.randn(size, size, dtype=data.dtype, generator=generator)).Q
    assert_same_angles(solve(kind, data @ unitary), solve(kind, data), 0.01)


@each([kind for kind in ESTIMATORS if kind not in ULA_ONLY])
@few
@given(scenes, st.permutations(range(7)))
def test_permuting_sensors_with_their_positions(kind, data, order):
    if kind is td.MinNorm:  # By its definition, the first sensor is its reference.
        order = sorted(order, key=bool)
    assert_same_angles(solve(kind, data[order], POSITIONS[order]), solve(kind, data), 0.01)


@each(ESTIMATORS)
@few
@given(scenes, st.floats(-30, 30), st.floats(-30, 30))
def test_shifting_the_array(kind, data, x, y):
    shifted = POSITIONS + torch.tensor([x, y], dtype=torch.float64)
    assert_same_angles(solve(kind, data, shifted), solve(kind, data), 0.01)


@each([td.ISTA, td.IHT, td.CEL0, td.GroupMCP, td.SlidingFrankWolfe])
@few
@given(scenes)
def test_descent_methods_never_raise_their_objective(kind, data):
    objective = short(kind, td.ULA(7), iterations=15)(data, trace=True).trace.objective
    assert (objective.diff() <= 1e-9 * objective[0]).all()
    assert objective[-1] < objective[0]
