"""The shared Newton loop and implicit gradient, against SciPy and closed forms."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from torchdoa.fitting import (
    Expansion,
    implicit,
    jacobian_by_differences,
    minimise,
    pseudo_solver,
)


class Point(NamedTuple):
    x: torch.Tensor
    cost: torch.Tensor


def rosenbrock(x, heights):
    return Point(x, heights * x.new_tensor([optimize.rosen(row) for row in x.numpy()]))


def descend(starts, heights=None, high=np.inf, limit=200):
    """Minimise ``heights`` times Rosenbrock's function, over x <= ``high``."""
    starts = torch.as_tensor(starts, dtype=torch.float64)
    heights = starts.new_ones(len(starts)) if heights is None else heights

    def expand(point, heights):
        gradient, hessian = (
            torch.from_numpy(np.stack([derivative(row) for row in point.x.numpy()]))
            for derivative in (optimize.rosen_der, optimize.rosen_hess)
        )
        gradient, hessian = heights[:, None] * gradient, heights[:, None, None] * hessian
        free = (point.x < high) | (gradient > 0)
        return Expansion(gradient, hessian, heights[:, None].expand_as(gradient), free)

    def move(point, step, heights):
        return rosenbrock((point.x + step).clamp(max=high), heights)

    def is_last(point, trial, promised):
        return promised <= 1e-14 * point.cost + 1e-24

    return minimise(rosenbrock(starts, heights), expand, move, is_last, heights, limit=limit)


def scattered(seed, count=4):
    return np.random.default_rng(seed).uniform(-2, 2, (count, 2))


def test_the_valley_is_followed_from_where_the_hessian_is_indefinite():
    starts = np.array([[0, 1], [-1.2, 1], [0.5, 3], [1, 1]])
    assert np.linalg.eigvalsh(optimize.rosen_hess(starts[0]))[0] < 0
    end, converged = descend(starts)
    assert converged.all()
    torch.testing.assert_close(end.x, torch.ones_like(end.x), rtol=0, atol=1e-10)


@pytest.mark.parametrize("high", [0.3, 0.8])
def test_a_bounded_minimum_is_that_of_scipy(high):
    start = np.array([0.1, -0.5, 0.2])
    options = {"jac": optimize.rosen_der, "bounds": [(None, high)] * 3, "tol": 1e-15}
    expected = optimize.minimize(optimize.rosen, start, **options)
    end, converged = descend(start[None], high=high)
    assert converged.all()
    assert end.x[0].numpy() == pytest.approx(expected.x, abs=1e-6)
    assert end.x[0, 0] == high


@settings(max_examples=10)
@given(st.integers(0, 2**16), st.integers(0, 30))
def test_each_sample_ends_as_it_would_alone_and_no_higher_than_it_began(seed, limit):
    starts, heights = torch.from_numpy(scattered(seed, 3)), torch.tensor([1, 8, 0.25]).double()
    together, converged = descend(starts, heights, limit=limit)
    assert (together.cost <= rosenbrock(starts, heights).cost).all()
    for n in range(3):
        alone, done = descend(starts[n, None], heights[n, None], limit=limit)
        torch.testing.assert_close(together.x[n], alone.x[0])
        torch.testing.assert_close(together.cost[n], alone.cost[0])
        assert converged[n] == done[0]


def test_only_those_at_rest_within_the_limit_have_converged():
    assert descend([[-1.2, 1], [1, 1.001], [-2, 2]], limit=6)[1].tolist() == [False, True, False]


def test_an_infinite_cost_and_an_empty_batch_are_left_alone():
    starts = torch.from_numpy(scattered(0, 2))
    end, _ = descend(starts, torch.tensor([np.inf, 1]).double())
    torch.testing.assert_close(end.x, torch.stack([starts[0], torch.ones(2).double()]))
    assert descend(starts[:0])[0].x.shape == (0, 2)


def test_gauss_newton_steps_without_a_batch_match_minpack():
    times = torch.linspace(0, 3, 20, dtype=torch.float64)
    measured = 2 * (-1.3 * times).exp() + 0.05 * (17 * times).sin()

    def residual(x):
        return x[0] * (x[1] * times).exp() - measured

    def at(x):
        return Point(x, residual(x).square().sum() / 2)

    def expand(point):
        slopes = torch.autograd.functional.jacobian(residual, point.x)
        return Expansion(slopes.T @ residual(point.x), slopes.T @ slopes, slopes.square().sum(0))

    start = times.new_tensor([0.3, 1.0])
    steps = expand, lambda point, step: at(point.x + step), lambda _, __, gain: gain < 1e-22
    end, converged = minimise(at(start), *steps, limit=100)
    expected = optimize.least_squares(
        lambda x: residual(x).numpy(), start.numpy(), method="lm", xtol=1e-15, ftol=1e-15
    )
    assert converged
    assert end.x.numpy() == pytest.approx(expected.x, abs=1e-7)


@given(st.floats(0.1, 10), st.booleans())
def test_the_root_of_a_cube_has_the_derivatives_of_the_cube_root(number, has_value):
    a = torch.tensor(number, dtype=torch.float64, requires_grad=True)
    start = a.detach() ** (1 / 3)
    value = start**3 - a if has_value else None
    root = implicit(start, lambda x: x**3 - a, lambda error: error / (3 * start**2), value)
    (first,) = torch.autograd.grad(root, a, create_graph=True)
    assert root == start
    assert first.item() == pytest.approx(number ** (-2 / 3) / 3)
    assert torch.autograd.grad(first, a)[0].item() == pytest.approx(-2 * number ** (-5 / 3) / 9)


COUPLING = torch.tensor([[2, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 3]], dtype=torch.float64)


@pytest.mark.parametrize("free", [[True, True, True], [True, False, True]])
def test_a_minimum_that_scipy_found_passes_gradcheck(free):
    """The cost is sum exp(x) + x^T C x / 2 - b^T x, and an unknown that is not free stays at 0."""
    free = torch.tensor([free])

    def minimiser(b):
        def slope(x, b=b):
            return x.exp() + x @ COUPLING - b

        def stationary(x):
            x = torch.from_numpy(x)[None]
            return slope(x, torch.tensor(b.tolist(), dtype=b.dtype)).where(free, x)[0].numpy()

        root = torch.from_numpy(optimize.root(stationary, np.zeros(3), tol=1e-14).x)[None]
        hessian = jacobian_by_differences(slope, root, root.new_tensor([1e-5, 2e-5, 3e-5]))
        return implicit(root, slope, pseudo_solver(hessian, free, rtol=1e-11))

    b = torch.tensor([2.0, -1.0, 0.5], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(minimiser, b, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(minimiser, b)


def test_a_direction_that_changes_no_cost_gets_no_derivative():
    """Of all minima of (x + y - a)^2 / 2, the nearest moves by half of a in each unknown."""
    a, root = torch.tensor(3.0, requires_grad=True), torch.tensor([[1.0, 2.0]])
    solve = pseudo_solver(torch.ones(1, 2, 2), torch.tensor([[True, True]]), rtol=1e-5)
    moved = implicit(root, lambda x: (x.sum(1, keepdim=True) - a).expand(1, 2), solve)
    assert torch.autograd.grad(moved[0, 0], a)[0].item() == pytest.approx(0.5)


def test_differences_put_each_equation_in_a_row():
    matrix = COUPLING.triu()
    root, lengths = matrix.new_ones(2, 3), matrix.new_tensor([1e-3, 1e-2, 1e-1])
    jacobian = jacobian_by_differences(lambda x: x @ matrix.T, root, lengths)
    torch.testing.assert_close(jacobian, matrix.expand(2, 3, 3))
