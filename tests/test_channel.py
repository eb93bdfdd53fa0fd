import numpy as np
import pytest
import torch

import torchdoa as td
from torchdoa.metrics import oracle_crb
from torchdoa.simulation import pilot_matrix, simulate_channel


def test_pilot_matrix_is_a_sampled_cyclic_convolution():
    symbols, taps = np.split(np.random.default_rng(0).normal(size=(50, 2)) @ [1, 1j], [20])
    received = np.fft.ifft(np.fft.fft(symbols.repeat(2)) * np.fft.fft(taps, 40))[::3]
    np.testing.assert_allclose(pilot_matrix(symbols, taps=30).numpy() @ taps, received)


def test_the_default_is_the_etu_channel_on_one_fixed_matrix():
    state = torch.get_rng_state()
    channel = simulate_channel(snr_db=20, batch=50, seed=1)
    assert torch.equal(torch.get_rng_state(), state)
    assert channel.matrix.shape == (342, 600)
    assert channel.delays.tolist() == [0, 50, 120, 200, 230, 500, 1600, 2300, 5000]
    powers = 10 ** (np.array([-1, -1, -1, 0, 0, 0, -3, -5, -7]) / 10)
    found = channel.taps[7, (channel.delays / 10).long(), 0].abs().square()
    np.testing.assert_allclose(found, powers / powers.sum(), rtol=1e-5)
    clean = channel.matrix @ channel.taps
    assert clean.abs().square().mean() == pytest.approx(1, rel=0.05)
    assert (channel.data - clean).abs().square().mean() == pytest.approx(0.01, rel=0.05)
    assert torch.equal(simulate_channel(snr_db=20, batch=50, seed=1).data, channel.data)
    other = simulate_channel(snr_db=20, batch=50, seed=2)
    assert torch.equal(other.matrix, channel.matrix)
    assert not torch.equal(other.taps, channel.taps)


def test_fading_paths_on_a_given_matrix():
    profile = [0, 19, 21], [0, 0, 0]
    channel = simulate_channel(
        np.eye(4), snr_db=None, batch=4000, seed=0, profile=profile, fading=True
    )
    assert channel.data.dtype == torch.complex128
    assert torch.equal(channel.data, channel.taps)
    powers = channel.taps[..., 0].abs().square()
    # Rayleigh amplitudes have exponential powers, whose deviation equals their mean.
    for moment in powers.mean(0), powers.std(0):
        np.testing.assert_allclose(moment, [1 / 3, 0, 2 / 3, 0], rtol=0.1)


def excess_db(kind, channel, **options):
    """The summed squared error of the taps over the oracle bound."""
    solver = kind(td.MatrixDictionary(channel.matrix), **options)
    error = (solver(channel.data).coefficients - channel.taps).abs().square().sum()
    bound = oracle_crb(channel.matrix, channel.taps, noise_power=channel.noise_power).sum()
    return float(10 * (error / bound).log10())


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [10, 20, 30])
def test_cel0_reaches_the_oracle_bound_and_beats_ista(snr_db):
    channel = simulate_channel(snr_db=snr_db, batch=24, seed=snr_db)
    assert abs(excess_db(td.CEL0, channel, lam=1.0)) < 1
    assert abs(excess_db(td.CEL0, channel)) < 1
    few = simulate_channel(snr_db=snr_db, batch=6, seed=snr_db)
    lams = 10 ** (-snr_db / 20) * np.array([0.8, 1.5, 3])
    low, best, high = (excess_db(td.ISTA, few, lam=lam, tol=1e-5) for lam in lams)
    assert excess_db(td.CEL0, few, lam=1.0) + 3 < best < min(low, high)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pilot_matrix(100), "more pilots"),
        (lambda: pilot_matrix(np.ones((2, 400))), "flat sequence"),
        (lambda: simulate_channel(np.eye(100), snr_db=10), "more taps"),
        (lambda: simulate_channel(snr_db=10, profile=([0, 10], [0])), "one power per delay"),
        (lambda: simulate_channel(snr_db=[0, 10], batch=3), "batch axes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
