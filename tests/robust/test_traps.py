"""Where an answer is easily wrong it is not vouched for, and right answers still are."""

import numpy as np
import pytest
import threadpoolctl
import torch

import torchdoa as td
from benchmarks import traps
from torchdoa.robust import Doubt, causes
from torchdoa.robust._auditor import Auditor
from torchdoa.robust._threads import one_blas_thread

pytestmark = pytest.mark.filterwarnings("ignore::torchdoa.ModelWarning")


def share(flags):
    return float(np.mean(np.asarray(flags)))


@pytest.mark.parametrize(
    ("draw", "trials", "vouched"),
    [
        (traps.steady_tone, 100, 0.85),
        (traps.counted_tone, 60, 0.85),
        (traps.sparse_line, 60, 0.85),
        (traps.rival_lobe, 1000, 0.17),
        (traps.unaligned, 200, 0.01),
        (traps.overloaded, 100, 0.01),
    ],
)
def test_few_are_silently_wrong_and_not_all_are_flagged(draw, trials, vouched):
    _, right_and_reliable, silently_wrong = traps.shares(draw(np.random.default_rng(1), trials))
    assert silently_wrong <= 0.05
    assert right_and_reliable >= vouched


@pytest.mark.parametrize("estimator", [td.estimate, traps.pretrained])
@pytest.mark.parametrize(
    ("draw", "doubt"),
    [(traps.unaligned, Doubt.ARRAY_MISMATCH), (traps.overloaded, Doubt.DISTORTION)],
)
def test_the_cause_is_named(estimator, draw, doubt):
    trap = draw(np.random.default_rng(2), 30)
    assert share(estimator(trap.data, trap.array).doubts & doubt > 0) > 0.6


@pytest.mark.parametrize("snapshots", [1, 5, 200])
@pytest.mark.parametrize("array", [td.ULA(8), td.ULA(32), td.UCA(8), td.NestedArray(3, 3)])
@pytest.mark.parametrize("angles", [[], [20.0], [-30.0, 25.0]])
def test_ideal_scenes_stay_reliable(array, snapshots, angles):
    trials = 200 if snapshots == 1 else 40
    data = td.simulate(array, angles, snapshots=snapshots, snr_db=20, batch=trials, seed=0).data
    assert share(td.estimate(data, array).reliable) >= 0.95


def test_an_image_from_iq_imbalance_is_flagged_and_a_real_source_there_is_not():
    array, scene = td.ULA(8), {"snapshots": 300, "snr_db": 20, "seed": 0}
    data = td.simulate(array, [25.0], **scene).data
    assert list(causes(int(td.estimate(data + 0.2 * data.conj(), array).doubts))) == ["distortion"]
    pair = td.estimate(td.simulate(array, [-25.0, 25.0], powers=[0.04, 1], **scene).data, array)
    assert (pair.count, pair.reliable) == (2, True)


def test_a_grating_lobe_in_the_grid_is_flagged_at_any_snr():
    array = td.ULA(8, 1.0)
    data = td.simulate(array, [20.0], snapshots=200, snr_db=50, batch=10, seed=0).data
    with pytest.warns(UserWarning, match="ambiguous|alike"):
        assert (td.estimate(data, array).doubts == Doubt.AMBIGUOUS).all()
    assert td.estimate(data, array, grid=range(-29, 30)).reliable.all()


def test_no_source_is_not_vouched_for_if_a_strong_mean_was_removed():
    array, faults = td.ULA(8), td.Faults(dc_offset=1)
    data = td.simulate(array, [], snapshots=100, snr_db=10, faults=faults, batch=20, seed=0).data
    found = td.estimate(data, array)
    assert (found.doubts[found.count == 0] & Doubt.REMOVED_SIGNAL).all()
    centred = td.estimate(data - data.mean(2, keepdim=True), array)
    assert share((centred.count == 0) & centred.reliable) >= 0.9


def test_a_strong_source_beyond_the_given_count_is_unexplained():
    array = td.ULA(8)
    data = td.simulate(array, [-30.0, 20.0], powers=[1, 0.6], snapshots=100, seed=0, snr_db=20).data
    assert td.estimate(data, array, 1).doubts & Doubt.UNEXPLAINED
    assert td.estimate(data, array, 2).reliable


def test_error_bars_grow_with_the_clutter_in_one_snapshot():
    """Each source is a cloud of 60 scatterers, 6 degrees rms wide, on a line with a beam of 1.6."""
    array, rng = td.ULA(64), np.random.default_rng(0)
    centres = rng.uniform(-30, 30, (100, 1))
    cloud = centres + 6 * rng.normal(size=(100, 60))
    data = td.simulate(array, cloud, snapshots=1, snr_db=-18, seed=0).data
    found = td.estimate(data, array)
    strongest = found.powers.nan_to_num().argmax(1, keepdim=True)
    errors = (found.angles.gather(1, strongest) - torch.from_numpy(centres)).abs()
    ratios = (errors / found.standard_errors.gather(1, strongest))[
        found.reliable & (found.count > 0)
    ]
    assert len(ratios) > 25
    assert 0.2 < ratios.median() < 2


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 1])
def test_told_the_count_it_is_as_good_as_least_squares_on_rough_responses(correlation):
    array, rng = td.ULA(8), np.random.default_rng(0)
    angles = np.sort(rng.uniform(-70, 55, (200, 2))) + np.array([0, 15])
    scene = {"snapshots": 100, "snr_db": 10, "faults": td.Faults(distortion=0.5), "seed": 0}
    data = td.simulate(array, angles, correlation=correlation, **scene).data
    ours, ideal, music = (
        np.nan_to_num(abs(found.angles.numpy() - angles), nan=30).clip(0, 30).mean()
        for found in (
            td.estimate(data, array, 2),
            td.SlidingL0(array)(data, 2),
            td.MUSIC(array)(data, 2),
        )
    )
    assert ours < 1.1 * min(ideal, music)


@pytest.mark.slow
def test_a_crowd_beyond_the_network_is_still_counted():
    array, angles = td.ULA(32), np.degrees(np.arcsin(np.linspace(-0.9, 0.9, 20)))
    found = td.estimate(td.simulate(array, angles, snapshots=500, snr_db=15, seed=0).data, array)
    assert found.angles.tolist() == pytest.approx(angles, abs=0.3)


@pytest.mark.slow
def test_the_wifi_arcs(recordings):
    errors, bars, reliable = traps.wifi_arcs()
    assert share(errors < 10) >= 0.93
    assert reliable[errors >= 10].sum() <= 3
    assert reliable.mean() > 0.6
    assert np.median((errors / bars)[reliable > 0]) <= 2


def test_a_batch_on_threads_gives_each_sample_its_own_answer():
    array, faults = td.ULA(8), td.Faults(gain=0.1, phase=8, spread=1, diffuse=0.3, probability=0.5)
    data = td.simulate(
        array, [-20.0, 25.0], snapshots=100, snr_db=15, faults=faults, batch=12, seed=0
    ).data
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        together = td.estimate(data, array)
    finally:
        torch.set_num_threads(threads)
    for sample, found in zip(data, together, strict=True):
        alone = td.estimate(sample, array)
        torch.testing.assert_close(found.angles[: found.count], alone.angles, rtol=0, atol=1e-3)
        assert found.doubts == alone.doubts


def test_the_limit_on_blas_is_lifted_by_the_last_caller():
    def threads():
        return {
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before


@pytest.mark.parametrize("snapshots", [2, 16, 17])
def test_one_live_channel_is_not_silence(snapshots):
    data = td.simulate(td.ULA(8), [10.0], snapshots=snapshots, snr_db=20, seed=0).data
    data[1:] = 0
    found = td.estimate(data, td.ULA(8))
    assert found.left_out.tolist() == [False] + [True] * 7
    assert not found.reliable


def test_a_source_too_many_does_not_spoil_the_others_on_a_rough_array():
    array, faults = td.UCA(8, 0.6), td.Faults(gain=0.2, phase=6)
    data = td.simulate(
        array, [10.0, 45.0], snapshots=60, snr_db=20, faults=faults, batch=12, seed=0
    ).data
    errors = (td.estimate(data, array, 3).angles[..., None] - torch.tensor([10, 45])).abs()
    assert errors.nan_to_num(180).amin(1).median() < 1.2


def test_a_strong_source_outside_the_grid_is_flagged():
    data = td.simulate(td.ULA(8), [10.0, 70.0], snapshots=60, snr_db=20, seed=0, batch=12).data
    assert (td.estimate(data, td.ULA(8), grid=range(21)).doubts & Doubt.UNEXPLAINED).all()


def test_asking_the_network_leaves_the_generator_and_the_array_alone(monkeypatch):
    array = td.ULA(8)
    data = td.simulate(array, [0.0, 4.0], snapshots=50, snr_db=10, seed=0).data
    state = torch.get_rng_state()
    monkeypatch.delattr(torch, "set_rng_state")  # Going back would repeat another thread's draws.
    solver = td.RobustML(array)
    solver(data)
    assert "_network" in vars(solver.prepared().proposer)
    assert torch.get_rng_state().equal(state)
    assert array.training


@pytest.mark.parametrize("array", [td.ULA(12), td.ULA(400)])
def test_clean_snapshots_are_mostly_spared_the_audit(array, monkeypatch):
    audited, audit = [], Auditor.__call__
    monkeypatch.setattr(
        Auditor, "__call__", lambda *given: audited.extend(given[-1]) or audit(*given)
    )
    td.estimate(
        td.simulate(array, [-30.0, 25.0], snapshots=1, snr_db=15, batch=50, seed=0).data, array
    )
    assert len(audited) <= 12


@pytest.mark.slow
def test_noise_on_a_very_long_line_is_reliably_nothing():
    array = td.ULA(3000)
    found = td.estimate(td.simulate(array, [], snapshots=1, snr_db=0, batch=20, seed=0).data, array)
    assert share((found.count == 0) & found.reliable) >= 0.9


def test_a_diffuse_field_on_a_small_ring_is_not_taken_for_a_crowd():
    array, faults = td.UCA(5, 0.35), td.Faults(diffuse=1)
    scene = {"snapshots": 200, "snr_db": 10, "fluctuating": True, "batch": 80, "seed": 0}
    found = td.estimate(td.simulate(array, [70.0], faults=faults, **scene).data, array)
    assert share((found.count == 1) & found.reliable) >= 0.97
