"""SRP-PHAT and CSSM, against pyroomacoustics and exact delays."""

import numpy as np
import pyroomacoustics as pra
import pytest
from pytest import approx  # noqa: PT013

from tests.wideband.sounds import LINE, RATE, RING, SPEED, arrive, build, together
from torchdoa.wideband import CSSM, SRPPHAT

each_baseline = pytest.mark.parametrize("kind", [SRPPHAT, CSSM])


def peer(name, locator, samples, **options):
    centred = samples - samples.mean(1, keepdims=True)
    frames = np.lib.stride_tricks.sliding_window_view(centred, 128, axis=1)[:, ::64]
    azimuths = np.radians(locator.points.angles.numpy())
    other = pra.doa.algorithms[name](RING.T, RATE, 128, c=SPEED, azimuth=azimuths, **options)
    spectra = np.fft.rfft(frames * pra.hann(128)).transpose(0, 2, 1)
    other.locate_sources(spectra, freq_bins=locator.bins)
    return other


def test_srp_phat_has_the_spectrum_of_pyroomacoustics():
    samples, locator = together(RING, [50, 200], length=6400), build(RING, kind=SRPPHAT)
    theirs = peer("SRP", locator, samples).grid.values
    assert locator(samples).spectrum == approx(theirs / theirs.max(), abs=1e-4)


def test_cssm_finds_the_source_that_pyroomacoustics_does():
    samples, locator = together(RING, [50], length=6400, noise=1), build(RING, kind=CSSM)
    theirs = np.degrees(peer("CSSM", locator, samples, num_iter=2).azimuth_recon)
    assert locator(samples).angles == approx(theirs, abs=1)


def test_cssm_resolves_an_echo_within_the_beam():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=8000)
    samples = arrive(LINE, signal, 10) + arrive(LINE, np.roll(signal, 12), 25)
    samples += 0.1 * rng.normal(size=samples.shape)
    assert build(LINE, kind=CSSM)(samples, 2).angles == approx([10, 25], abs=0.7)
    assert build(LINE, kind=SRPPHAT)(samples, 2).angles != approx([10, 25], abs=5)


@each_baseline
def test_elevations_speeds_and_power(kind):
    samples = together(RING, [100], 40)
    found = build(RING, kind=kind, elevations="auto")(samples)
    assert [*found.angles, *found.elevations] == approx([100, 40], abs=1)
    assert found.powers == approx([13 / 64], rel=0.1)
    found = build(RING, kind=kind, speed=(300, 700))(samples)
    assert found.speeds == approx([SPEED / np.cos(np.radians(40))], rel=0.02)


@each_baseline
def test_silence_and_batches(kind):
    samples = together(RING, [100])
    found = build(RING, kind=kind)(np.float32([0 * samples, 1e-20 * samples, 1e20 * samples]))
    assert found.count.tolist() == [0, 1, 1]
    assert found.angles[1:, 0] == approx([100, 100], abs=0.3)


def test_cssm_needs_fewer_sources_than_sensors():
    with pytest.raises(ValueError, match="at most 5"):
        build(RING, kind=CSSM)(together(RING, [100]), 6)
