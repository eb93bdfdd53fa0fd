"""GroupMCP and JLZA (Soubies et al. 2021), and ALICE (Delmer et al. 2021)."""

import itertools
import math

import numpy as np
import pytest
import torch

import torchdoa as td
from tests.solvers.catalogue import ARRAY, draw
from torchdoa import penalties

SOUBIES = td.SteeringDictionary(ARRAY, range(-90, 90))
DELMER = td.CovarianceDictionary(td.UCA(7), np.arange(0, 360, 0.5), noise_power=0)


def coherent_pair(snr_db, batch):
    settings = {"snapshots": 50, "correlation": 0.99, "fixed_signals": True}
    return draw(angles=[10, 20], snr_db=snr_db, batch=batch, **settings)


def recovery(found):
    truth = (found.grid == 10) | (found.grid == 20)
    return ((found.spectrum > 0) == truth).all(1).double().mean()


def test_group_mcp_recovers_the_support_and_ends_at_local_minimisers():
    data, lam = coherent_pair(10, 200), 2.3 * 50
    found = td.GroupMCP(SOUBIES, lam=lam)(data)
    assert recovery(found) >= 0.9
    assert found.converged.all()

    # X minimises the l2,0 objective locally exactly when it is a least-squares fit on its support.
    steering = ARRAY.steering(found.grid)
    residual = data - steering @ found.coefficients
    pull = (steering.mH @ residual).norm(dim=2) * (found.spectrum > 0)
    assert (pull.amax(1) < 1e-3 * data.norm(dim=(1, 2))).all()
    original = residual.norm(dim=(1, 2)) ** 2 / 2 + lam * (found.spectrum > 0).sum(1)
    torch.testing.assert_close(found.objective, original)


@pytest.mark.parametrize("seed", range(4))
def test_relaxed_and_original_objectives_share_their_global_minimum(seed):
    generator, lam = torch.Generator().manual_seed(seed), 0.6
    atoms, data = (torch.randn(3, n, dtype=torch.complex128, generator=generator) for n in (5, 2))
    fits = []
    for size in range(4):
        for support in map(list, itertools.combinations(range(5), size)):
            x = torch.zeros(5, 2, dtype=torch.complex128)
            x[support] = torch.linalg.pinv(atoms[:, support]) @ data
            fits.append(x)

    def objective(x, penalty):
        return (data - atoms @ x).norm(dim=(-2, -1)) ** 2 / 2 + penalty.value(x.norm(dim=-1))

    fits, relaxed = torch.stack(fits), penalties.MCP(lam, 0.99 / atoms.norm(dim=0) ** 2)
    least = objective(fits, penalties.L0(lam)).min()
    # Descend on the relaxed objective from every support and from random points.
    starts = torch.cat([fits, torch.randn(300, 5, 2, dtype=fits.dtype, generator=generator)])
    model = td.MatrixDictionary(atoms, normalize=False)
    ends = td.GroupMCP(model, lam=lam, tol=1e-9)(data.expand(len(starts), 3, 2), init=starts)
    torch.testing.assert_close(objective(ends.coefficients, relaxed).min(), least)
    assert objective(starts, relaxed).min() >= least - 1e-12


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_group_mcp_escapes_a_critical_point(backend):
    """With one unit atom, x = (knee - gamma y) / (1 - gamma) is stationary below the knee."""
    model = td.MatrixDictionary(torch.ones(1, 1, dtype=torch.float64))
    solver = td.GroupMCP(model, lam=1.0, gamma=0.5, backend=backend)
    data, critical = torch.tensor([1.5 + 0j], dtype=torch.complex128), 0.5
    found = solver(data, init=torch.tensor([critical]))
    assert found.converged
    assert found.coefficients.abs().item() in (0, pytest.approx(1.5))


def test_jlza_recovers_the_support_at_high_snr():
    assert recovery(td.JLZA(SOUBIES, lam=0.03 * 50)(coherent_pair(30, 20))) >= 0.9


def test_jlza_reads_a_source_from_atoms_that_cancel():
    array, angles = td.UCA(8), [147.55, 238.42]
    found = td.JLZA(array)(draw(array, angles, snr_db=30))
    assert found.spectrum.max() > 10
    assert found.angles.tolist() == pytest.approx(angles, abs=0.3)
    assert found.powers.tolist() == pytest.approx([1, 1], abs=0.05)


def test_alice_separates_the_pair_that_irl1_does_not():
    steering = td.UCA(7).steering(torch.tensor([32.0, 48], dtype=torch.float64))
    exact = td.Covariance(steering @ steering.mH)
    found = td.ALICE(DELMER, lam=0.78)(exact)
    assert found.grid[found.spectrum > 0].tolist() == [32, 48]
    assert found.objective == pytest.approx(2 * 0.78, rel=1e-4)
    rival = td.GroupMCP(DELMER, lam=0.78, gamma=1)(exact, 2)
    assert not (rival.angles - torch.tensor([32, 48])).abs().lt(2).any()


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        (td.GroupMCP, {"gamma": 1.5}),
        (td.GroupMCP, {"inner_iterations": 0}),
        (td.ALICE, {"inner_tol": 0.1}),
        (td.JLZA, {"rho": math.nan}),
    ],
)
def test_bad_settings_are_named(kind, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        kind(ARRAY, **setting)
