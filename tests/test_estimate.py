"""An estimate behaves like the tensors that it holds."""

import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils import _pytree as pytree

import torchdoa as td

ARRAY = td.ULA(6)
ANGLES = torch.tensor([-40.0, 10]) + 5 * torch.arange(6).view(2, 3, 1)
DATA = td.simulate(ARRAY, ANGLES, snapshots=10, snr_db=20, seed=0).data
GRID = torch.arange(-90.0, 91)


def solved(data=DATA):
    return td.FISTA(ARRAY, iterations=5, tol=0)(data, 2, trace=True)


@pytest.mark.parametrize(
    "index",
    [1, (0, -1), (..., 2), (slice(None), [2, 0]), None, torch.eye(2, 3, dtype=torch.bool)],
)
def test_indexing_equals_estimating_those_samples(index):
    picked = solved()[index]
    expected = solved(DATA.flatten(0, 1)[torch.arange(6).view(2, 3)[index]])
    assert picked.angles.shape == expected.angles.shape
    torch.testing.assert_close(pytree.tree_leaves(picked), pytree.tree_leaves(expected))
    torch.testing.assert_close(picked.coefficients, expected.coefficients)


def test_only_the_batch_axes_can_be_indexed():
    found = solved()
    assert [len(row) for row in found] == [3, 3]
    assert found[0, 0]
    with pytest.raises(IndexError):
        found[0, 0, 0]
    with pytest.raises(TypeError, match="one sample"):
        found[0, 0][0]


def test_detach_and_to_reach_every_field():
    found = solved(DATA.clone().requires_grad_())
    assert found.coefficients.requires_grad
    plain = found.detach()
    assert not any(t.requires_grad for t in [*pytree.tree_leaves(plain), plain.coefficients])
    double = plain.to(torch.float64)
    assert {t.dtype for t in pytree.tree_leaves(double)} == {torch.float64, torch.int64, torch.bool}
    assert double.coefficients.dtype == torch.complex128
    assert {t.device.type for t in pytree.tree_leaves(plain.to("meta"))} == {"meta"}
    torch.testing.assert_close(
        pickle.loads(pickle.dumps(plain.to("cpu")[1])).angles, plain.angles[1]
    )


def test_a_pytree_maps_to_an_estimate():
    found = solved()
    doubled = pytree.tree_map(torch.add, found, solved())
    assert isinstance(doubled, td.Estimate)
    assert doubled.elevations is None
    torch.testing.assert_close(doubled.trace.spectrum, 2 * found.trace.spectrum)


@given(st.floats(-80, -10), st.floats(10, 80))
def test_a_spectrum_gives_its_peaks(left, right):
    centres = torch.tensor([left, right], dtype=torch.float64, requires_grad=True)
    spectrum = (1 / (1 + (GRID - centres[:, None]) ** 2)).amax(0)
    for grid in (GRID, ARRAY, td.SteeringDictionary(ARRAY)):
        found = td.from_spectrum(spectrum.expand(2, 1, -1), grid)
        assert found.count.tolist() == [[2], [2]]
        torch.testing.assert_close(found.angles[0, 0], centres)
    (slopes,) = torch.autograd.grad(found.angles[0, 0, 1], centres)
    assert slopes.tolist() == pytest.approx([0, 1])


def test_a_sparse_spectrum_gives_centroids_within_the_dynamic_range():
    spectrum = torch.zeros(181)
    spectrum[[30, 100, 101]] = torch.tensor([0.1, 3, 1])
    assert td.from_spectrum(spectrum, GRID, sparse=True).angles.tolist() == [10.25]
    asked = td.from_spectrum(spectrum, GRID, 3, sparse=True).angles
    assert asked.tolist() == pytest.approx([-60, 10.25, torch.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("spectrum", "cause"), [(GRID, "logits"), (GRID[:5].abs(), "181 points"), (1j * GRID, "real")]
)
def test_a_bad_spectrum_is_named(spectrum, cause):
    with pytest.raises(ValueError, match=cause):
        td.from_spectrum(spectrum, GRID)
