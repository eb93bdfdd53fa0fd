"""The baselines as layers of a network, on the covariances that an untrained one gives."""

import numpy as np
import pytest
import torch

import torchdoa as td

ROOTED = [td.RootMUSIC, td.ESPRIT]
ON_EIGENVECTORS = [td.Bartlett, td.Capon, td.MUSIC, td.MinNorm, td.WSF, *ROOTED]
ALL = [*ON_EIGENVECTORS, td.OMP]
LINE, PAIR = td.ULA(6), np.array([-20.3, 25.6])
IDENTITY, STEERING = torch.eye(6, dtype=torch.complex128), LINE.steering(PAIR)
ORTHOGONAL = LINE.steering(np.degrees(np.arcsin([0, 1 / 3])))
ENDFIRE = LINE.steering(np.array([90.0, 0]))


def draw(snapshots=30, **options):
    return td.simulate(LINE, PAIR, snapshots=snapshots, snr_db=15, seed=0, **options).data


def total(estimate):
    return sum(t.nan_to_num().sum() for t in (estimate.angles, estimate.powers, estimate.spectrum))


@pytest.mark.parametrize("kind", [*ALL, td.SBL])
@pytest.mark.parametrize(("snapshots", "num_sources"), [(1, 2), (4, None), (30, 2), (30, None)])
def test_a_silent_sample_adds_nothing_to_shared_gradients(kind, snapshots, num_sources):
    def gradients(data):
        weights = torch.ones(6, 1, dtype=torch.float64, requires_grad=True)
        loss = total(kind(LINE)(weights * data, num_sources))
        return torch.autograd.grad(loss, weights)[0]

    data = draw(snapshots, batch=1)
    together = gradients(torch.cat([0 * data, data]))
    torch.testing.assert_close(together, gradients(data), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("kind", [td.Bartlett, td.Capon, td.MUSIC, td.MinNorm, td.WSF, td.OMP])
def test_a_silent_sample_adds_nothing_to_the_gradients_of_an_array(kind):
    array, data = td.CalibratedArray(LINE, learnable=True), draw(batch=1)
    together, alone = (
        torch.autograd.grad(total(kind(array)(batch, 2)), array.radians)
        for batch in (torch.cat([0 * data, data]), data)
    )
    torch.testing.assert_close(together, alone)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("num_sources", [None, 1, 2, 5])
def test_repeated_eigenvalues_give_finite_gradients(kind, dtype, num_sources):
    matrices = [
        IDENTITY,
        IDENTITY * torch.tensor([2, 2, 2, 1, 1, 0]),
        IDENTITY * torch.tensor([0, 0, 1, 0, 0, 0]),
        torch.ones_like(IDENTITY),
        *(a @ a.mH + noise * IDENTITY for a in (STEERING, ORTHOGONAL, ENDFIRE) for noise in (0, 1)),
    ]
    batch = torch.stack(matrices).to(dtype).requires_grad_()
    estimate = kind(LINE)(td.Covariance(batch, 100), num_sources)
    total(estimate).backward()
    assert estimate.spectrum.isfinite().all()
    assert batch.grad.isfinite().all()
    assert num_sources or estimate.count[0] == 0


@pytest.mark.parametrize("kind", ON_EIGENVECTORS)
@pytest.mark.parametrize(
    "steering", [STEERING, LINE.steering(np.degrees(np.arcsin([0.1, 0.1 + 1 / 3])))]
)
def test_gradients_are_right_where_eigenvalues_repeat(kind, steering):
    """An exact covariance repeats the noise's eigenvalue, and gives root-MUSIC double roots."""
    matrix = (steering @ steering.mH + 0.5 * IDENTITY).requires_grad_()
    change = draw(8) @ draw(8).mH / 8 + IDENTITY * torch.arange(6)

    def result(values):
        estimate = kind(LINE)(td.Covariance(values, 100), 2)
        return estimate.angles[1] + estimate.spectrum.mean() * (kind in (td.Bartlett, td.Capon))

    slope = (torch.autograd.grad(result(matrix), matrix)[0].conj() * change).real.sum()
    ahead, back = (result(matrix.detach() + h * change) for h in (1e-4, -1e-4))
    assert slope.item() == pytest.approx((ahead - back).item() / 2e-4, rel=5e-3)


@pytest.mark.parametrize("kind", [td.MUSIC, td.WSF, *ROOTED])
def test_second_and_forward_derivatives(kind):
    data, change = draw(), draw(powers=0)

    def angles(step):
        return kind(LINE)(data + step * change, 2).angles

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(angles, step, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(angles, step)


@pytest.mark.slow
def test_the_gradient_of_wsf_is_right_where_it_fits_badly():
    """Gauss and Newton's Hessian is far from the true one for close sources in strong noise."""
    data, change = (
        td.simulate(
            LINE, np.array([-40.0, 10, 14]), snapshots=30, snr_db=0, batch=24, seed=seed
        ).data
        for seed in (0, 1)
    )
    steps = torch.zeros(24, 1, 1, dtype=torch.float64, requires_grad=True)
    angles, ahead, back = (td.WSF(LINE)(data + h * change, 3).angles for h in (steps, 1e-3, -1e-3))
    slopes = torch.autograd.grad(angles.sum(), steps)[0].flatten()
    apart = (angles.diff().amin(1) > 1) & (angles.abs().amax(1) < 85)
    assert apart.sum() > 12
    expected = (ahead - back).sum(1) / 2e-3
    torch.testing.assert_close(slopes[apart], expected[apart], rtol=1e-2, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ROOTED)
def test_a_learned_covariance_trains_from_the_identity(kind):
    """The network starts at R = I, and must learn to undo the phase errors of the array."""
    actual = td.CalibratedArray(LINE, phases=[0, 25, -10, 35, 20, 50])
    truth = torch.stack([torch.linspace(-50, 10, 32), torch.linspace(-15, 50, 32)], dim=1)
    matrices = td.simulate(actual, truth, snapshots=20, snr_db=20, seed=0).covariance()
    share, phases = torch.zeros((), requires_grad=True), torch.zeros(6, requires_grad=True)
    optimiser = torch.optim.Adam([share, phases], lr=0.05, betas=(0.7, 0.9))
    for step in range(70):
        turns = torch.exp(1j * phases)
        learned = (
            torch.eye(6) + (share + 1e-2 * step) ** 2 * turns[:, None] * matrices * turns.conj()
        )
        loss = (kind(LINE)(td.Covariance(learned, 20), 2).angles - truth).abs().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    assert loss < 0.8


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("snapshots", [1, 5, 30])
def test_single_precision_counts_hold_at_any_scale(kind, snapshots):
    data = td.simulate(LINE, PAIR.tolist(), snapshots=snapshots, snr_db=30, seed=0).data
    scales = torch.tensor([1, 1e-35, 1e-25, 1e-20, 1e20, 1e25, 1e36])
    estimate = kind(LINE)(data * scales[:, None, None])
    assert estimate.count.tolist() == [2] * 7
    assert (estimate.angles - estimate.angles[0]).abs().max() < 1e-3
    assert not estimate.spectrum.isnan().any()


@pytest.mark.parametrize("kind", ALL)
def test_a_covariance_near_underflow_keeps_its_count(kind):
    matrix = STEERING @ STEERING.mH * torch.tensor([1e-42, 1e-40, 1e37])[:, None, None].double()
    assert kind(LINE)(td.Covariance(matrix.to(torch.complex64), 50)).count.tolist() == [2, 2, 2]
