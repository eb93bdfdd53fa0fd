import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdoa as td
from torchdoa.arrays import Subarray
from torchdoa.metrics import deterministic_crb, stochastic_crb

WAVELENGTH = 0.04
POSITIONS = torch.tensor(np.random.default_rng(0).uniform(1, 1.2, (7, 3)))
ARRAY = td.Array(POSITIONS, WAVELENGTH)
close = torch.testing.assert_close


def point_sources(azimuths, elevations, ranges):
    """The Green's function exp(-j k r) / r, scaled to the plane wave at the centroid."""
    az, el, centroid = azimuths.deg2rad(), elevations.deg2rad(), POSITIONS.mean(0)
    u = torch.stack([el.cos() * az.cos(), el.cos() * az.sin(), el.sin()], 1)
    distances = (POSITIONS[:, None] - centroid - ranges[:, None] * u).norm(dim=2)
    paths = u @ centroid + ranges - distances
    return torch.exp(2j * math.pi * paths / WAVELENGTH) * ranges / distances


@settings(max_examples=20)
@given(st.floats(0, 360), st.floats(-90, 90), st.floats(0.2, 1000))
def test_waves_are_those_of_a_point_source(azimuth, elevation, distance):
    place = torch.tensor([[azimuth], [elevation], [distance]], dtype=torch.float64)
    close(ARRAY.steering(*place[:2], ranges=place[2]), point_sources(*place))


def test_a_far_source_is_a_plane_wave():
    angles = np.array([10.0, 200.0])
    close(ARRAY.steering(angles, ranges=[math.inf, 1e14]), ARRAY.steering(angles))


def test_derived_arrays_keep_the_centroid_and_the_unit():
    angles, gains = np.array([40.0]), torch.arange(1.0, 8, dtype=torch.float64)
    whole = ARRAY.steering(angles, ranges=0.5)
    close(Subarray(ARRAY, [0, 1, 4]).steering(angles, ranges=0.5), whole[[0, 1, 4]])
    moved = td.CalibratedArray(ARRAY, gains=gains, offsets=[3.0, 0, 0, 0, 0, 0, 0])
    close(moved.steering(angles, ranges=0.5)[1:], (gains[:, None] * whole)[1:])


def test_gradients():
    def steering(positions, angles, ranges):
        return td.Array(positions, WAVELENGTH).steering(angles, ranges=ranges)

    arguments = POSITIONS.clone(), torch.tensor([20.0]).double(), torch.tensor([0.7]).double()
    assert torch.autograd.gradcheck(steering, [value.requires_grad_() for value in arguments])


def test_simulate():
    scene = td.simulate(ARRAY, [5, 80], ranges=[0.6, math.inf], snapshots=3, snr_db=None, batch=2)
    close(scene.ranges, torch.tensor([[0.6, math.inf]] * 2))
    close(scene.data, ARRAY.steering([5, 80], ranges=[0.6, math.inf]) @ scene.signals)


@pytest.mark.parametrize("axes", [[0, 2], [0, 1, 2]])
def test_bounds_invert_the_full_fisher_information(axes):
    places = torch.tensor([[20.0, 75], [0, 0], [0.5, 0.9]], dtype=torch.float64)
    places[1] += 25 * (1 in axes)
    signals = torch.tensor(np.random.default_rng(1).normal(size=(2, 4, 2)))
    options = {"snapshots": 4, "snr_db": 10, "ranges": places[2]}
    options["elevations"] = places[1] if 1 in axes else None

    def steering(unknown):
        return point_sources(*places.index_copy(0, torch.tensor(axes), unknown))

    def mean(unknown, waveforms):
        return torch.view_as_real(steering(unknown) @ torch.view_as_complex(waveforms)).flatten()

    def covariance(unknown, parts, noise):
        a, sources = steering(unknown), torch.complex(parts + parts.T, parts - parts.T) / 2
        return torch.view_as_real(a @ sources @ a.mH + noise * torch.eye(7))

    jacobian, size = torch.autograd.functional.jacobian, 2 * len(axes)
    slopes = torch.cat([part.flatten(1) for part in jacobian(mean, (places[axes], signals))], 1)
    bound = deterministic_crb(ARRAY, places[0], signals=torch.view_as_complex(signals), **options)
    close(bound, (2 / 0.1 * slopes.T @ slopes).inverse().diag()[:size], rtol=1e-6, atol=0)

    truth = places[axes], torch.eye(2).double(), torch.tensor(0.1, dtype=torch.float64)
    parts = torch.cat([part.reshape(7, 7, 2, -1) for part in jacobian(covariance, truth)], 3)
    changes = torch.view_as_complex(parts.permute(3, 0, 1, 2).contiguous())
    whitened = torch.view_as_complex(covariance(*truth)).inverse() @ changes
    fisher = 4 * torch.einsum("imn,jnm->ij", whitened, whitened).real
    bound = stochastic_crb(ARRAY, places[0], **options)
    close(bound, fisher.inverse().diag()[:size], rtol=1e-6, atol=0)


@pytest.mark.parametrize("snr_db", [10, None])
def test_a_far_source_has_an_angle_but_no_range(snr_db):
    options = {"snapshots": 20, "snr_db": snr_db}
    angle, distance = stochastic_crb(td.ULA(16), [30], ranges=math.inf, **options)
    assert distance == math.inf
    assert angle == pytest.approx(stochastic_crb(td.ULA(16), [30], **options).item(), rel=0.01)


@pytest.mark.parametrize("ranges", [0, -1, math.nan, 1j, [1, 2, 3], "near"])
def test_bad_ranges_are_refused(ranges):
    with pytest.raises(ValueError, match="ranges"):
        ARRAY.steering([0, 10], ranges=ranges)


def test_a_measured_array_has_no_ranges():
    angles = np.arange(0.0, 360, 30)
    with pytest.raises(ValueError, match="leave out the ranges"):
        td.MeasuredArray(angles, td.UCA(3, 0.2).steering(angles)).steering([0], ranges=5)


def test_two_sensors_at_one_position_are_warned_of_once():
    with pytest.warns(UserWarning, match="sensors 1 and 3 .* same position") as caught:
        td.CalibratedArray(td.Array([[0, 0], [0.3, 0], [0, 0.3], [0.1 + 0.2, -0.0]]))
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        td.Array(1e-9 * np.arange(4), 2e-9)
        td.Array([[4e6, 0], [4e6, 0.01], [4e6 + 0.01, 0]])
