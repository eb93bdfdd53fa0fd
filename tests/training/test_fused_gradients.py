import pytest
import torch

import torchdoa as td

ARRAY = td.ULA(6)


def gradients(solver, data, **options):
    estimate = solver(data, 2, **options)
    weights = torch.linspace(0.5, 2, estimate.spectrum.shape[-1])
    loss = (estimate.spectrum * weights).sum() + estimate.angles.nansum()
    return estimate, torch.autograd.grad(loss, list(solver.parameters()))


def uses_the_kernel(node, seen):
    if node is None or node in seen:
        return False
    seen.add(node)
    parents = (parent for parent, _ in node.next_functions)
    return "FusedLayers" in node.name() or any(uses_the_kernel(p, seen) for p in parents)


@pytest.mark.parametrize("tol", [0, 0.08])
@pytest.mark.parametrize("model", [td.SteeringDictionary, td.CovarianceDictionary])
@pytest.mark.parametrize("kind", [td.ISTA, td.FISTA, td.CEL0])
def test_the_reverse_kernel_equals_autograd(kind, model, tol):
    torch.manual_seed(0)
    solver = kind(model(ARRAY), iterations=12, tol=tol, learnable=True).double()
    for parameter in solver.parameters():
        parameter.data.normal_(0, 0.2)
    scene = td.simulate(ARRAY, [-20, 9], snapshots=5, snr_db=5, batch=7, dtype=torch.complex128)
    scene.data[3] = 0
    warm = td.ISTA(model(ARRAY), iterations=2)(scene.data)
    for options in ({}, {"init": warm}):
        solver.backend = "auto"
        fused, fast = gradients(solver, scene.data, **options)
        solver.backend = "torch"
        plain, exact = gradients(solver, scene.data, **options)
        assert uses_the_kernel(fused.spectrum.grad_fn, set())
        assert not uses_the_kernel(plain.spectrum.grad_fn, set())
        assert torch.equal(fused.iterations, plain.iterations)
        assert all(gradient.any() for gradient in exact)
        torch.testing.assert_close(fast, exact, rtol=1e-7, atol=1e-9)


def test_gradients_in_the_data_are_left_to_autograd():
    data = td.simulate(ARRAY, [-20, 9], snapshots=5, snr_db=5, seed=0).data.requires_grad_()
    td.FISTA(ARRAY, iterations=4, learnable=True)(data).spectrum.sum().backward()
    assert data.grad.abs().sum() > 0
