"""The audit's scan against matrices written out in full, and what must not change its verdict."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdoa as td
from torchdoa.audit import Answer, Capture, Directions, Scan, audit, causes
from torchdoa.dictionaries import cover
from torchdoa.robust import Doubt

ARRAY = td.Array([0, 0.5, 2, 3.5, 4.5])
COVER = cover(td.SteeringDictionary(ARRAY))


def steering(angles):
    return ARRAY.steering(np.asarray(angles, float)).to(torch.complex128)


def spots(angles):
    turns = np.radians(angles)
    return torch.from_numpy(np.stack([np.cos(turns), np.sin(turns), 0 * turns], -1) @ COVER.metric)


GRID = COVER.places[:, 0]
DIRECTIONS = Directions(steering(GRID).T, spots(GRID), COVER.beams, COVER.straddle)


def case(angles, claimed=None, *, seed=0, coloured=False):
    """Return a factor of the sample covariance, an answer, and the noise's covariance."""
    rng = np.random.default_rng(seed)
    colour = np.diag(rng.uniform(0.2, 0.4, 5)) + coloured * 0.1 * np.tril(
        rng.normal(size=(5, 5)), -1
    )
    colour = torch.from_numpy(colour).to(torch.complex128)
    mixing = torch.cat([steering(angles), colour], 1)
    white = torch.from_numpy(rng.normal(size=(mixing.shape[1], 200, 2)).view(complex)[..., 0])
    claimed = np.array(angles if claimed is None else claimed, float)
    whitener = colour.inverse() if coloured else 1 / colour.diagonal().real
    powers = torch.ones(1, len(claimed), dtype=torch.float64)
    answer = Answer(steering(claimed)[None], powers, spots(claimed)[None], whitener[None])
    return (mixing @ white / 20)[None], answer, colour @ colour.mH


@pytest.mark.parametrize("coloured", [False, True])
@pytest.mark.parametrize("angles", [[-20, 31], [-50, -10, 15, 40], [-50, -30, -10, 15, 40, 60]])
def test_each_ratio_is_that_of_the_model_without_the_source(angles, coloured):
    factor, answer, noise = case(angles, coloured=coloured)
    scan, covariance = Scan(factor, answer, DIRECTIONS), factor[0] @ factor[0].mH

    def ratios(columns, atoms):
        inverse = (noise + columns @ columns.mH).inverse()
        if len(angles) < 4:  # The limit of unbounded power.
            seen = noise.inverse() @ columns
            inverse = noise.inverse() - seen @ (columns.mH @ seen).inverse() @ seen.mH
        beams = inverse @ atoms
        return ((beams.mH @ covariance @ beams).diagonal() / (atoms.mH @ beams).diagonal()).real

    columns, atoms, close = answer.columns[0], DIRECTIONS.atoms.T, {"rtol": 1e-3, "atol": 1e-3}
    torch.testing.assert_close((scan.heard / scan.expected)[0], ratios(columns, atoms), **close)
    for k in range(len(angles)):
        others = columns[:, torch.arange(len(angles)) != k]
        torch.testing.assert_close(scan.rival_ratios()[0, :, k], ratios(others, atoms), **close)
        torch.testing.assert_close(
            scan.own_ratios()[:, k], ratios(others, columns[:, [k]]), **close
        )


def doubts(factor, answer):
    return int(audit(Capture(factor, torch.tensor([[200.0]]).double()), answer, DIRECTIONS).doubts)


@pytest.mark.parametrize(
    ("angles", "claimed", "expected"),
    [
        ([-20, 31], None, 0),
        ([-50, -10, 15, 40], None, 0),
        ([-20, 31], [31], Doubt.UNEXPLAINED),
        ([-20, 31], [-20, 55], Doubt.AMBIGUOUS),
        ([-50, -10, 15, 40], [-50, -10, 15, 62], Doubt.AMBIGUOUS),
    ],
)
def test_a_right_answer_passes_and_a_wrong_one_does_not(angles, claimed, expected):
    found = doubts(*case(angles, claimed)[:2])
    assert found & expected == expected
    assert bool(found) == bool(expected)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(-20, 20), st.floats(-60, 60))
def test_neither_scale_nor_order_nor_an_empty_place_changes_the_verdict(seed, exponent, claimed):
    factor, answer, _ = case([-20, 31], [claimed, 31.5], seed=seed)
    scale, order = 2.0**exponent, [1, 0, 0]
    powers = answer.powers[:, order] * torch.tensor([1, 1, 0]) * scale**2
    other = Answer(
        answer.columns[..., order], powers, answer.spots[:, order], answer.whitener / scale
    )
    assert doubts(factor * scale, other) == doubts(factor, answer)


def test_every_doubt_has_a_cause_with_a_remedy():
    named = causes(sum(Doubt))
    assert set(named) == {doubt.name.lower() for doubt in Doubt}
    assert all(": " in text for text in named.values())
