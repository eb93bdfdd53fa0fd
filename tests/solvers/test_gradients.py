"""Whatever a solver accepts as trainable trains, and every derivative is that of the torch path."""

import copy

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import torchdoa as td
from tests.solvers.catalogue import ARRAY, ESTIMATORS, SOLVERS, draw, each, short

DATA = draw(batch=3, snapshots=20)
ON_KERNEL = [td.ISTA, td.FISTA, td.CEL0]


def score(estimate):
    return (estimate.spectrum * torch.linspace(0.5, 2, estimate.spectrum.shape[-1])).sum()


def both_back_ends(kind):
    return [short(kind, learnable=True, backend=name).double() for name in ("auto", "torch")]


def usual_lam(kind):
    if kind.dictionary_types[0] is td.CovarianceDictionary:
        return 0.7
    return 3.0 if kind.lam_degree == 1 and kind is not td.SlidingL0 else 0.5


@each(ON_KERNEL)
class TestDerivativesOnTheKernel:
    def test_hessian_vector_product(self, kind):
        products = []
        for solver in both_back_ends(kind):
            parameters = list(solver.parameters())
            first = torch.autograd.grad(score(solver(DATA)), parameters, create_graph=True)
            along = sum((gradient * torch.arange(4)).sum() for gradient in first)
            products.append(torch.autograd.grad(along, parameters))
        assert all(product.any() for product in products[1])
        torch.testing.assert_close(*products)

    def test_vectorised_jacobian(self, kind):
        jacobians = []
        for solver in both_back_ends(kind):
            powers = solver(DATA).spectrum.sum(1)
            rows = torch.eye(3, dtype=powers.dtype)
            step = solver.step.log_factors
            jacobians.append(torch.autograd.grad(powers, step, rows, is_grads_batched=True))
        torch.testing.assert_close(*jacobians)

    def test_forward_mode(self, kind):
        solver = both_back_ends(kind)[0]
        expected = torch.autograd.grad(score(solver(DATA)), solver.step.log_factors)[0].sum()
        with torch.no_grad(), forward_ad.dual_level():
            zeros = torch.zeros(4, dtype=torch.float64)
            moving = {"step.log_factors": forward_ad.make_dual(zeros, zeros + 1)}
            value = score(torch.func.functional_call(solver, moving, DATA))
            torch.testing.assert_close(forward_ad.unpack_dual(value).tangent, expected)


def test_second_derivatives_of_a_minimiser():
    solver, data = td.SlidingFrankWolfe(ARRAY, tol=1e-9), draw(snapshots=4, snr_db=25)
    lam = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda lam: solver(data, 2, lam=lam).angles, lam, eps=1e-3)


@each(SOLVERS)
class TestLam:
    def test_a_parameter_is_trained(self, kind):
        lam = nn.Parameter(torch.tensor(usual_lam(kind), dtype=torch.float64))
        solver = short(kind, lam=lam)
        assert list(solver.parameters()) == [lam]
        fixed = short(kind, lam=lam.item())(DATA, 2)
        torch.testing.assert_close(solver(DATA, 2).spectrum, fixed.spectrum, atol=1e-5, rtol=1e-4)
        solver(DATA, 2).objective.sum().backward()
        assert lam.grad.isfinite()
        assert lam.grad != 0

    def test_one_for_each_sample(self, kind, monkeypatch):
        lams = usual_lam(kind) * torch.tensor([[1.0, 1e9, 0.5]], dtype=torch.float64)
        alone = [short(kind, lam=lam)(one) for lam, one in zip(lams[0], DATA, strict=True)]
        monkeypatch.setattr("torchdoa.estimates._estimator._CHUNK", 1)
        found = short(kind)(DATA[None], lam=lams)
        torch.testing.assert_close(found.spectrum[0], torch.stack([a.spectrum for a in alone]))
        torch.testing.assert_close(found.objective[0], torch.stack([a.objective for a in alone]))


@each([td.ISTA, td.FISTA, td.CEL0, td.GroupMCP, td.LFBF])
def test_the_gradient_in_lam_matches_finite_differences(kind):
    lam = torch.full((3,), usual_lam(kind), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda lam: score(short(kind)(DATA, lam=lam)), lam)


def test_lam_reaches_a_hard_threshold():
    lam = nn.Parameter(torch.tensor(0.5))
    score(short(td.IHT, lam=lam)(DATA)).backward()
    assert lam.grad < 0


@pytest.mark.parametrize(
    ("lam", "cause"),
    [([1, 2], "each sample"), (-1.0, "negative"), (torch.nan, "finite"), (1j, "real")],
)
def test_a_bad_lam_is_named(lam, cause):
    with pytest.raises(ValueError, match=cause):
        td.FISTA(ARRAY)(DATA, lam=lam)


@each(SOLVERS)
def test_learnable_takes_a_name(kind):
    name = kind.schedules[0]
    some, every = short(kind, learnable=name), short(kind, learnable=True)
    assert [key for key, _ in some.named_parameters()] == [f"{name}.log_factors"]
    with torch.no_grad():
        for solver in (some, every):
            getattr(solver, name).log_factors.fill_(-0.2)
        torch.testing.assert_close(some(DATA).spectrum, every(DATA).spectrum)
    torch.testing.assert_close(some(DATA).spectrum, every(DATA).spectrum)
    with pytest.raises(ValueError, match=f"{name}.*not 'pace'"):
        kind(ARRAY, learnable=[name, "pace"])


@pytest.mark.parametrize("complex_valued", [False, True])
def test_a_matrix_parameter_is_trained(complex_valued):
    matrix = ARRAY.steering(torch.arange(-80.0, 90, 10))
    weight = nn.Parameter(matrix if complex_valued else matrix.real.clone())
    solver = short(td.FISTA, td.MatrixDictionary(weight))
    optimizer = torch.optim.Adam(solver.parameters(), lr=0.02)
    with torch.no_grad():
        before, twin = solver(DATA).objective.sum(), copy.deepcopy(solver)
    for _ in range(5):
        optimizer.zero_grad()
        solver(DATA).objective.sum().backward()
        optimizer.step()
    with torch.no_grad():
        after = solver(DATA).objective.sum()
        assert after < 0.99 * before
        assert twin(DATA).objective.sum() == before
        assert short(td.FISTA, td.MatrixDictionary(weight.detach()))(DATA).objective.sum() == after


@pytest.mark.filterwarnings("ignore")
def test_tracing_is_right_or_refused():
    def traced(solver):
        solver.requires_grad_(False)
        return torch.jit.trace(lambda data: solver(data, 2).spectrum, DATA, check_trace=False)

    for solver in (
        short(td.FISTA, lam=3),
        short(td.FISTA, backend="torch"),
        td.FISTA(ARRAY, lam=3, backend="torch"),
    ):
        with pytest.raises(RuntimeError, match=r"td\.export"):
            traced(solver)
    solver, other = (
        short(td.FISTA, lam=3, backend="torch"),
        draw(angles=[5, 50], batch=3, snapshots=20),
    )
    torch.testing.assert_close(traced(solver)(other), solver(other, 2).spectrum)


@pytest.mark.filterwarnings("ignore:Complex modules")
@each(ESTIMATORS)
def test_every_cast_leaves_a_working_module(kind):
    expected = kind(ARRAY)(DATA, 2).angles
    for cast in (
        lambda module: module.to(torch.complex64),
        lambda module: module.type(torch.float32),
        nn.Module.bfloat16,
    ):
        solver = cast(nn.ModuleList([kind(td.ULA(8))]))[0]
        torch.testing.assert_close(solver(DATA, 2).angles, expected, atol=1e-3, rtol=0)


@each(SOLVERS)
@pytest.mark.parametrize(("dtype", "scale"), [(torch.complex64, 1e25), (torch.complex128, 1e100)])
def test_extreme_scales_keep_the_count_and_the_angles(kind, dtype, scale):
    data = draw(dtype=dtype)
    found = kind(ARRAY)(torch.stack([data, data / scale, data * scale]))
    assert found.count.tolist() == [2, 2, 2]
    assert (found.angles - found.angles[0]).abs().max() < 0.02
