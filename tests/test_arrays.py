import cmath
import math

import pytest
import torch

import torchdoa as td


def test_ula_at_thirty_degrees_turns_a_quarter_per_sensor():
    expected = torch.tensor([[1], [1j], [-1], [-1j]])
    torch.testing.assert_close(td.ULA(4).steering([30]), expected)


def test_uca_starts_on_x_and_turns_towards_y():
    array = td.UCA(4, radius=0.25)
    expected = torch.tensor([[1j, 1], [1, 1j], [-1j, 1], [1, -1j]])
    torch.testing.assert_close(array.steering([0, 90]), expected)


def test_any_positions_with_elevation_and_wavelength():
    positions = [[0.3, -0.2, 0.7], [1.1, 0.4, -0.5]]
    azimuth, elevation = math.radians(200), math.radians(-35)
    flat = math.cos(elevation)
    u = flat * math.cos(azimuth), flat * math.sin(azimuth), math.sin(elevation)
    paths = [sum(p * v for p, v in zip(position, u, strict=True)) for position in positions]
    expected = torch.tensor([[cmath.exp(2j * math.pi * path / 1.7)] for path in paths])
    torch.testing.assert_close(td.Array(positions, 1.7).steering([200], [-35]), expected)


def test_steering_keeps_batch_axes_and_precision_and_is_differentiable():
    angles = torch.linspace(-50, 50, 12, dtype=torch.float64).view(2, 3, 2).requires_grad_()
    steering = td.UCA(5).steering(angles)
    assert steering.shape == (2, 3, 5, 2)
    assert steering.dtype == torch.complex128
    assert torch.autograd.gradcheck(td.UCA(5).steering, angles)


@pytest.mark.parametrize(
    ("array", "view"),
    [
        (td.ULA(4), (-90, 90)),
        (td.UCA(5), (0, 360)),
        (td.Array([[0, 0], [0.5, 0], [0.9, 0]]), (0, 180)),
        (td.Array([[0, 0], [-0.3, 0.3], [-0.7, 0.7]]), (-45, 135)),
    ],
)
def test_a_line_sees_a_half_plane(array, view):
    assert array.field_of_view == pytest.approx(view)


@pytest.mark.parametrize(
    ("array", "lags"), [(td.NestedArray(3, 3), 11), (td.CoprimeArray(2, 3), 7)]
)
def test_sparse_arrays_fill_their_lags(array, lags):
    steps = (2 * array.positions).round().long()
    assert array.sensors == 6
    assert set(range(lags + 1)) <= set((steps[:, None] - steps).flatten().tolist())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: td.ULA(1), "at least 2"),
        (lambda: td.ULA(4.5), "whole number"),
        (lambda: td.ULA(4, -0.5), "spacing"),
        (lambda: td.UCA(4, math.nan), "radius"),
        (lambda: td.Array(torch.zeros(2, 8)), "transposed"),
        (lambda: td.Array([0, math.inf]), "finite"),
        (lambda: td.Array([0, 1], wavelength=0), "wavelength"),
        (lambda: td.Array(["a", "b"]), "numbers"),
        (lambda: td.CoprimeArray(2, 4), "coprime"),
        (lambda: td.ULA(4).steering([1, 2], [1, 2, 3]), "one elevation for each"),
    ],
)
def test_bad_geometry_is_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128, torch.float32, torch.half])
@pytest.mark.parametrize("cast", ["to", "type"])
def test_casts_keep_an_array_usable(dtype, cast):
    array = td.simulation.perturb(td.UCA(5), gain=0.1, phase=10, coupling=0.1, seed=0)
    expected = array.steering([10, 200])
    torch.testing.assert_close(getattr(array, cast)(dtype).steering([10, 200]), expected)
