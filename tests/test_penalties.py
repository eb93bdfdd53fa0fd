import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchdoa import penalties

positive = st.floats(0.05, 3)


def cel0(r, lam, norm):
    """As printed by Soubies, Blanc-Feraud and Aubert (2015)."""
    knee = math.sqrt(2 * lam) / norm
    return lam - norm**2 / 2 * (r - knee) ** 2 * (r <= knee)


def mcp(r, lam, gamma):
    below = r * math.sqrt(2 * lam / gamma) - r**2 / (2 * gamma)
    return torch.where(r < math.sqrt(2 * lam * gamma), below, lam)


KINDS = {
    "l1": (penalties.L1, lambda r, lam, weight: lam * weight * r),
    "l0": (lambda lam, _: penalties.L0(lam), lambda r, lam, _: lam * (r > 0).double()),
    "mcp": (penalties.MCP, mcp),
    "cel0": (penalties.CEL0, cel0),
}


def check_prox(kind, lam, shape, step):
    make, formula = KINDS[kind]
    lengths = torch.linspace(0, 8, 101, dtype=torch.float64)
    direction = torch.tensor([0.6j, -0.8], dtype=torch.complex128)
    result = make(lam, shape).prox(lengths[:, None] * direction, step)
    reached = result.norm(dim=1)
    torch.testing.assert_close(result, reached[:, None] * direction)

    tried = torch.linspace(0, 9, 3001, dtype=torch.float64)[:, None]
    best = ((tried - lengths) ** 2 / 2 + step * formula(tried, lam, shape)).amin(0)
    assert ((reached - lengths) ** 2 / 2 + step * formula(reached, lam, shape) <= best + 1e-9).all()


@pytest.mark.parametrize("kind", KINDS)
@given(lam=positive, shape=positive, step=positive)
def test_prox_beats_brute_force(kind, lam, shape, step):
    check_prox(kind, lam, shape, step)


@pytest.mark.parametrize("product", [0.3, 0.999, 1, 1.001, 4])
def test_cel0_prox_on_both_sides_of_its_step_condition(product):
    check_prox("cel0", lam=0.8, shape=2, step=product / 4)


@pytest.mark.parametrize("kind", KINDS)
@given(lam=positive, shape=positive)
def test_value_and_slope_follow_the_formula(kind, lam, shape):
    make, formula = KINDS[kind]
    norms = torch.linspace(0.01, 6, 50, dtype=torch.float64)
    penalty = make(lam, shape)
    torch.testing.assert_close(penalty.value(norms), formula(norms, lam, shape).sum())
    slope = (formula(norms + 1e-7, lam, shape) - formula(norms, lam, shape)) / 1e-7
    torch.testing.assert_close(penalty.slope(norms), slope, atol=1e-5, rtol=1e-5)
    assert penalty.value(torch.zeros(3)) == 0


def test_each_row_has_its_own_weight():
    rows = torch.full((3, 1), 2.0)
    shrunk = penalties.L1(0.5, torch.tensor([0.0, 1, 9])).prox(rows)
    assert shrunk[:, 0].tolist() == [2, 1.5, 0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("step", [0.5, 1, 2])
def test_gradients_are_finite_at_zero_and_at_every_threshold(kind, step):
    lam = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    corners = [0, step / 2, step, math.sqrt(step), 1]
    rows = torch.tensor(corners, dtype=torch.complex128)[:, None].requires_grad_()
    KINDS[kind][0](lam, 1.0).prox(rows, step).real.sum().backward()
    assert rows.grad.isfinite().all()
    assert lam.grad is None or lam.grad.isfinite()


def test_negative_lambda_is_refused():
    with pytest.raises(ValueError, match="lam must be finite and non-negative"):
        penalties.L1(-1)
