import dataclasses
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.fabric.utilities import move_data_to_device
from scipy.special import iv
from torch.utils.data import DataLoader, default_collate

import torchdoa as td
from torchdoa.simulation import Faults, pilot_matrix, simulate_channel

LINE, RING = td.ULA(6), td.UCA(5, 0.4)
EVERY = {
    **dict.fromkeys(["spread", "drift", "phase", "oversampling"], 3),
    **dict.fromkeys(["noise_floor_db", "noisy_sensor_db", "channel_gain_db"], 6),
    **dict.fromkeys(["failed", "flipped", "swapped", "impulsive", "diffuse", "dc_offset"], 1),
    **dict.fromkeys(["stretch", "position", "coupling", "gain", "noise_correlation"], 0.1),
    **dict.fromkeys(["delay", "iq_imbalance", "clipping", "distortion", "multipath"], 0.2),
}
close = torch.testing.assert_close


def draw(angles=(20.0,), *, array=LINE, snapshots=16, snr_db=None, batch=500, **faults):
    options = {"snapshots": snapshots, "snr_db": snr_db, "batch": batch, "seed": 0}
    return td.simulate(array, np.array(angles, float), faults=Faults(**faults), **options)


def responses(scene):
    """What multiplies the only source at each sensor and snapshot, over the ideal response."""
    return scene.data / scene.signals / LINE.steering(scene.angles)


def azimuths(scene):
    return ((scene.data[:, 1] / scene.data[:, 0]).angle() / math.pi).asin().rad2deg()


def test_a_seed_gives_the_released_data():
    data = td.simulate(LINE, [-10, 25], snapshots=4, snr_db=5, batch=2, seed=3).data
    close(
        data[1, 4],
        torch.tensor(
            [
                1.422343 - 0.062793j,
                -0.653112 + 0.117748j,
                1.193662 - 1.394782j,
                0.440389 - 1.954772j,
            ]
        ),
    )


def test_gains_and_phases_are_new_in_each_scene_and_reported():
    scene = draw(gain=0.1, phase=10)
    errors = responses(scene)
    close(errors, scene.sensor_gains[..., None].expand_as(errors))
    assert errors.abs().log().std(0).mean() == pytest.approx(0.1, rel=0.05)
    assert errors.angle().rad2deg().std(0).mean() == pytest.approx(10, rel=0.05)


def test_positions():
    shifts = responses(draw([30], position=0.02)).angle() / (2 * math.pi * 0.5)
    assert shifts.std(0).mean() == pytest.approx(0.02, rel=0.05)
    scene = draw(stretch=-0.2)
    close(scene.data, td.ULA(6, 0.4).steering(scene.angles) @ scene.signals)


def test_coupling_falls_and_lags_with_distance():
    scene, index = draw(coupling=0.2), torch.arange(6.0, dtype=torch.float64)
    apart = (index[:, None] - index).abs()
    pattern = torch.polar(1 / apart, -math.pi * apart).masked_fill(apart == 0, 0)
    ideal = LINE.steering(scene.angles) @ scene.signals
    starts = (scene.data - ideal) / (pattern @ ideal)
    close(starts, 0.2 * starts[:, :1, :1].sgn().expand_as(starts))
    assert starts.mean().abs() < 0.03


def test_sources_scatter_and_drift():
    assert (azimuths(draw(spread=2)) - 20).std(1).mean() == pytest.approx(2, rel=0.05)
    # Long enough to be made in several blocks.
    path = azimuths(draw(drift=4, batch=2, snapshots=100_000))
    close(path, torch.linspace(18, 22, 100_000).double().expand_as(path))


def test_noise_has_the_stated_covariance():
    options = {"snapshots": 20_000, "snr_db": 10, "batch": 3}
    scene = draw([], noise_correlation=0.9, noise_floor_db=6, channel_gain_db=3, **options)
    index, levels = torch.arange(6.0), scene.sensor_noise.sqrt()
    correlation = scene.covariance() / levels[:, None] / levels[..., None]
    assert (correlation - 0.9 ** (index[:, None] - index).abs()).abs().max() < 0.03


def test_levels_have_the_stated_range():
    floors = 10 * draw(snr_db=0, noise_floor_db=6).sensor_noise.log10()
    gains = 20 * responses(draw(channel_gain_db=3)).abs().log10()
    assert [floors.min(), floors.max(), gains.min(), gains.max()] == pytest.approx(
        [-6, 6, -3, 3], 0.01
    )
    noisy = draw(snr_db=0, noisy_sensor_db=20).sensor_noise
    assert (noisy.sort().values.round() == torch.tensor([1, 1, 1, 1, 1, 100])).all()
    assert noisy.argmax(1).unique().tolist() == [0, 1, 2, 3, 4, 5]


def test_distortion_is_a_constant_factor_of_each_source_and_sensor():
    errors = responses(draw(distortion=0.2, batch=2000)) - 1
    close(errors, errors[..., :1].expand_as(errors))
    assert errors.abs().square().mean().sqrt() == pytest.approx(0.2, rel=0.03)


def test_echoes_are_coherent_and_have_their_share_of_the_power():
    echoes = responses(draw(multipath=0.1, batch=4000)) - 1
    close(echoes, echoes[..., :1].expand_as(echoes))
    assert echoes.abs().square().mean() == pytest.approx(0.1, rel=0.05)


def test_a_diffuse_field_has_the_coherence_of_a_von_mises_density():
    pair = td.Array([[0, 0], [0.3, 0], [0, 5.2]])
    scene = draw([], array=pair, diffuse=2, snapshots=40_000, batch=1)
    sides = np.linspace(0, 2 * np.pi, 720)[:, None]
    phases = 2j * np.pi * np.array([0.3, 5.2])
    along = np.hstack([np.cos(sides), np.sin(sides)])
    expected = 2 * iv(0, np.sqrt(1.5**2 + 3 * along * phases + phases**2)) / iv(0, 1.5)
    assert abs(scene.covariance()[0, 1:, 0].numpy() - expected).max(1).min() < 0.03


def test_impulsive_noise_has_a_power_law_tail():
    power = draw([], snr_db=0, impulsive=1, snapshots=200).data.abs().square()
    # The ratio of two exponential variables exceeds t with probability 1 / (1 + t).
    assert (power > 99).double().mean() == pytest.approx(0.01, rel=0.1)


def test_failed_flipped_and_swapped_channels():
    for name, value in ("failed", 0), ("flipped", -1):
        errors = responses(draw(**{name: 2}))[..., 0].real.round()
        assert (errors.sort().values == torch.tensor([value, value, 1, 1, 1, 1])).all()
    clean, swapped = draw().data, draw(swapped=2).data
    origins = (swapped[:, :, None, 0] - clean[:, None, :, 0]).abs().argmin(2)
    assert (origins.sort().values == torch.arange(6)).all()
    assert (
        (origins - torch.arange(6)).abs().sort().values == torch.tensor([0, 0, 1, 1, 1, 1])
    ).all()
    assert len(origins.unique(dim=0)) == math.comb(4, 2)


def test_delays_and_oversampling():
    clean = torch.fft.fft(draw(snapshots=40).data)
    turns = (torch.fft.fft(draw(snapshots=40, delay=0.2).data) / clean).angle() / (2 * math.pi)
    delays = turns[..., 1:] / torch.fft.fftfreq(40, dtype=torch.float64)[1:]
    assert delays.std(2).max() < 1e-9
    assert delays.abs().max() == pytest.approx(0.2, rel=0.01)
    scene = draw(snapshots=40, oversampling=8)
    assert (torch.fft.fft(scene.data).abs().amax((0, 1)) > 1e-9).sum() == 5
    assert scene.data.abs().square().mean() == pytest.approx(1, rel=0.05)
    close(scene.data, LINE.steering(scene.angles) @ scene.signals)


def test_offsets_images_and_clipping():
    clean = draw(snapshots=50).data
    offsets = draw(snapshots=50, dc_offset=4).data - clean
    images = (draw(snapshots=50, iq_imbalance=0.2).data - clean) / clean.conj()
    for values, power in (offsets, 4), (images, 0.04):
        assert values.diff().abs().max() < 1e-9
        assert values.abs().square().mean() == pytest.approx(power, rel=0.06)
    changed = torch.view_as_real(draw(snapshots=50, clipping=0.3).data - clean).abs() > 1e-9
    assert (changed.sum((2, 3)).sort().values == torch.tensor([0, 0, 0, 0, 0, 30])).all()


@pytest.mark.parametrize("name", EVERY)
def test_each_fault_strikes_its_share_of_scenes_and_spares_the_rest(name):
    clean, struck = draw(snr_db=10).data, draw(snr_db=10, **{name: EVERY[name]}).data
    mixed = draw(snr_db=10, probability=0.3, **{name: EVERY[name]}).data
    hit = (mixed - clean).abs().amax((1, 2)) > 1e-9
    assert hit.double().mean() == pytest.approx(0.3, abs=0.07)
    close(mixed[hit], struck[hit])


def test_a_fault_is_the_same_draw_beside_others():
    assert {*EVERY, "probability"} == {field.name for field in dataclasses.fields(Faults)}
    close(draw(phase=10, gain=0.3).sensor_gains.sgn(), draw(phase=10).sensor_gains)


@settings(max_examples=30)
@given(
    names=st.sets(st.sampled_from(sorted(EVERY))) | st.just(set(EVERY)),
    shape=st.sampled_from([(), (0,), (2, 3)]),
    sources=st.integers(0, 2),
    snapshots=st.sampled_from([1, 5]),
    array=st.sampled_from([LINE, RING, td.CalibratedArray(RING, phases=range(5))]),
    places=st.sampled_from([{}, {"elevations": 20, "ranges": 9}]),
)
def test_any_mixture_on_any_shape(names, shape, sources, snapshots, array, places):
    angles, faults = torch.zeros(*shape, sources), Faults(**{name: EVERY[name] for name in names})
    options = {"snapshots": snapshots, "snr_db": 5, "seed": 1, "faults": faults, **places}
    before = torch.get_rng_state()
    data = td.simulate(array, angles, **options).data
    assert torch.equal(torch.get_rng_state(), before)
    assert data.shape == (*shape, array.sensors, snapshots)
    assert data.dtype == torch.complex64
    assert data.isfinite().all()
    with torch.device("meta"):
        assert torch.equal(data, td.simulate(array, angles, **options).data)


@pytest.mark.parametrize(
    "faults",
    [
        {"gain": -1},
        {"phase": math.nan},
        {"drift": "2"},
        {"failed": 1.5},
        {"failed": 7},
        {"swapped": 4},
        {"stretch": -1.0},
        {"oversampling": 0.5},
        {"noise_correlation": 1.1},
    ],
)
def test_bad_faults_are_named(faults):
    with pytest.raises(ValueError, match=next(iter(faults))):
        draw(**faults)


def test_a_source_behind_a_line_is_warned_of():
    with pytest.warns(UserWarning, match="120 degrees lies behind .* image, 60"):
        draw([0, 120])
    with pytest.warns(UserWarning, match="image, 30"):
        draw([-30], array=td.Array([[0, 0], [0.5, 0], [1, 0]]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        draw([-90, 90, 350])
        draw([120, 200], array=RING)


def test_scenes_collate_with_any_number_of_sources():
    scenes = [draw(angles, batch=None, snr_db=10, gain=0.1) for angles in ([5], [-20, 30], [])]
    (batch,) = DataLoader(scenes, batch_size=3)
    batch = move_data_to_device(pickle.loads(pickle.dumps(batch)), "cpu")
    assert torch.equal(batch.data, torch.stack([scene.data for scene in scenes]))
    np.testing.assert_array_equal(batch.angles, [[5, np.nan], [-20, 30], [np.nan, np.nan]])
    assert batch.signals.any(2).tolist() == batch.angles.isfinite().tolist()
    assert batch.noise_power.shape == (3,)
    assert batch.elevations is None
    assert default_collate([(scenes[0], 1), (scenes[0], 2)])[0].data.shape == (2, 6, 16)
    with pytest.raises(ValueError, match="data has shapes"):
        default_collate([draw(snapshots=2), draw(snapshots=3)])


@pytest.mark.parametrize(("seeds", "shape"), [((0, 0), (342, 600)), ((0, 1), (2, 342, 600))])
def test_channels_collate(seeds, shape):
    batch = default_collate([simulate_channel(pilot_matrix(seed=s), snr_db=None) for s in seeds])
    assert batch.matrix.shape == shape
    assert batch.grid.shape == (600,)
    close(batch.data, batch.matrix @ batch.taps)


@pytest.mark.parametrize("fault", ["spread", "drift"])
@pytest.mark.parametrize("place", [{"elevations": [30, 60]}, {"ranges": [9, 20]}])
def test_a_source_that_barely_wanders_keeps_its_elevation_and_range(fault, place):
    scene = {"snapshots": 5, "snr_db": None, "batch": 3, "seed": 0, **place}
    still, wandering = (
        td.simulate(td.URA(3, 3), [50.0, 200], faults=faults, **scene).data
        for faults in (None, Faults(**{fault: 1e-5}))
    )
    close(wandering, still)
