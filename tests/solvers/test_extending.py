"""A user's penalty, solver and dictionary get all that ours do."""

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import pytest
import torch
from torch import nn

import torchdoa as td
from tests.solvers.catalogue import ANGLES, ARRAY, draw
from torchdoa.penalties import L1, Penalty
from torchdoa.unrolling import soft_threshold

DATA = draw(batch=3, snapshots=20)


@dataclass
class ElasticNet(Penalty):
    lam: float
    ridge: float
    name: str = "a field that is no number"

    def value(self, norms):
        return (self.lam * norms + self.ridge * norms**2 / 2).sum(-1)

    def slope(self, norms):
        return self.lam + self.ridge * norms

    def prox(self, rows, step=1.0):
        norms = rows.norm(dim=-1)
        shrunk = (norms - step * self.lam).relu() / (1 + step * self.ridge)
        return rows * (shrunk / norms.clamp(min=1e-30))[..., None]


class LearnedProx(Penalty, nn.Module):
    def __init__(self):
        super().__init__()
        self.gate = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1), nn.Sigmoid())

    def value(self, norms):
        return norms.sum(-1)

    def slope(self, norms):
        return torch.ones_like(norms)

    def prox(self, rows, step=1.0):
        return rows * self.gate(rows.norm(dim=-1, keepdim=True))


class Plain(td.Solver):
    """ISTA on complex matrices, as a newcomer might write it."""

    schedules = ("step",)

    def update(self, x, layer):
        a, matrix, step = layer.matrix, layer.unpack(x), layer.step / layer.lipschitz
        moved = layer.pack(matrix + step * a.mH @ (layer.target - a @ matrix))
        return layer.prox(L1(layer.lam), moved, step)


class Pair(NamedTuple):
    x: torch.Tensor
    before: torch.Tensor


class HeavyBall(td.Solver):
    def start(self, x, layer):
        return Pair(x, x)

    def update(self, state, layer):
        step = 1 / layer.lipschitz
        moved = layer.descend(state.x, step) + 0.9 * (state.x - state.before)
        return Pair(soft_threshold(moved, step * layer.lam), state.x)


@pytest.mark.parametrize("momentum", [False, True])
def test_a_penalty_reaches_the_optimum_of_cvxpy_for_the_data_as_given(momentum):
    model, data = td.SteeringDictionary(ARRAY, range(-80, 81, 10)), 50 * draw(snapshots=12)
    atoms = ARRAY.steering(model.grid).numpy() / 8**0.5
    x = cp.Variable((17, 12), complex=True)
    penalty = 40 * cp.sum(cp.norm(x, 2, axis=1)) + 0.3 * cp.sum_squares(x) / 2
    optimum = cp.Problem(
        cp.Minimize(cp.sum_squares(atoms @ x - data.numpy()) / 2 + penalty)
    ).solve()
    found = td.ProximalGradient(model, ElasticNet(40, 0.3), momentum=momentum, tol=1e-9)(data)
    assert found.converged
    assert found.objective.item() == pytest.approx(optimum, rel=1e-6)
    assert abs(found.coefficients.numpy() * 8**0.5 - x.value).max() < 1e-3 * abs(x.value).max()


@pytest.mark.parametrize("model", [td.SteeringDictionary, td.CovarianceDictionary])
@pytest.mark.parametrize(("kind", "momentum"), [(td.ISTA, False), (td.FISTA, True)])
def test_the_l1_penalty_gives_the_built_in_iterates(kind, momentum, model):
    lam, settings = torch.tensor([1.0, 2, 4]), {"iterations": 30, "tol": 0.02}
    ours = kind(model(ARRAY), **settings)(DATA, lam=lam / 2)
    general = td.ProximalGradient(model(ARRAY), L1(0.5), momentum=momentum, **settings)
    found = general(DATA, lam=lam)
    for field in ("spectrum", "objective", "iterations"):
        torch.testing.assert_close(getattr(found, field), getattr(ours, field))


@pytest.mark.parametrize("penalty", [LearnedProx, lambda: L1(nn.Parameter(torch.tensor(1.0)))])
def test_the_parameters_of_a_penalty_train(penalty):
    torch.manual_seed(0)
    solver = td.ProximalGradient(ARRAY, penalty(), iterations=3, tol=0).double()
    solver(DATA).spectrum.sum().backward()
    gradients = [parameter.grad for parameter in solver.parameters()]
    assert gradients
    assert all(gradient.any() and gradient.isfinite().all() for gradient in gradients)


def test_a_faulty_penalty_is_named():
    class Flat(ElasticNet):
        def prox(self, rows, step=1.0):
            return rows.norm(dim=-1)

    class Summed(ElasticNet):
        def value(self, norms):
            return norms.sum()

    for penalty, cause in [
        (Flat(1, 1), r"Flat\.prox"),
        (Summed(1, 1), "last axis"),
        (L1, "instance"),
    ]:
        with pytest.raises(ValueError, match=cause):
            td.ProximalGradient(ARRAY, penalty, iterations=2)(DATA)


def test_an_update_alone_makes_a_whole_solver():
    settings = {"iterations": 200, "tol": 0.01}
    data = DATA.clone()
    data[1, 2] = 0
    mine, ours = Plain(ARRAY, **settings), td.ISTA(ARRAY, **settings)
    for options in ({"trace": True}, {"init": ours(data[None]), "lam": 2.0}):
        found, expected = mine(data[None], 2, **options), ours(data[None], 2, **options)
        for field in ("angles", "coefficients", "objective", "iterations", "trace"):
            torch.testing.assert_close(getattr(found, field), getattr(expected, field))
    network = Plain(ARRAY, learnable=True)
    network(DATA).objective.sum().backward()
    assert network.step.log_factors.grad.all()
    with pytest.raises(ValueError, match="no kernel for Plain"):
        Plain(ARRAY, backend="fused")(DATA)


def test_a_state_of_several_tensors_stops_sample_by_sample():
    found = HeavyBall(ARRAY, tol=1e-3)(DATA, 2)
    assert len(found.iterations.unique()) > 1
    torch.testing.assert_close(HeavyBall(ARRAY, tol=1e-3)(DATA[2], 2).angles, found.angles[2])
    assert (found.angles - torch.tensor(ANGLES)).abs().max() < 1


def test_a_changed_update_never_runs_the_parents_kernel():
    class Idle(td.FISTA):
        def update(self, state, layer):
            return state

    assert not Idle(ARRAY, iterations=2)(DATA).spectrum.any()
    assert not Idle(ARRAY, learnable=True)(DATA).spectrum.any()


def test_a_dictionary_needs_its_columns_alone():
    class Cardioids(td.Dictionary):
        def __init__(self):
            super().__init__(range(0, 360, 2), sensors=6, rows=6)

        def columns(self):
            turned = (self.grid - torch.arange(0, 360, 60)[:, None]).deg2rad()
            return (1 + turned.cos()) * (2j * turned.cos()).exp()

    model = Cardioids()
    found = td.FISTA(model)(3 * model.columns()[:, 50])
    assert found.angles.tolist() == pytest.approx([100], abs=0.1)
    assert found.powers.tolist() == pytest.approx([9])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.half])
def test_a_cast_keeps_a_complex_parameter_whole(dtype):
    matrix = ARRAY.steering(torch.arange(-60.0, 61, 10).double())
    solver = td.FISTA(td.MatrixDictionary(nn.Parameter(matrix.clone()))).to(dtype)
    torch.testing.assert_close(solver.dictionary.matrix, matrix, atol=1e-6, rtol=0)


def test_an_own_penalty_leaves_out_a_dead_sensor():
    solver = td.ProximalGradient(ARRAY, L1(3.0), momentum=True, iterations=200)
    found = solver(DATA[0].index_fill(0, torch.tensor(3), 0))
    assert found.angles.tolist() == pytest.approx(ANGLES, abs=1)


def test_a_prox_gets_one_step_unless_the_samples_differ():
    class ByRows(ElasticNet):
        def prox(self, rows, step=1.0):
            return rows * (1 - step * self.lam / rows.norm(dim=-1, keepdim=True)).relu()

    solver = td.ProximalGradient(ARRAY, ByRows(1.0, 0.0), iterations=5)
    expected = td.ISTA(ARRAY, iterations=5, lam=2.0)(DATA)
    torch.testing.assert_close(solver(DATA, lam=2.0).spectrum, expected.spectrum)
    with pytest.raises(RuntimeError, match="broadcasts against their norms"):
        solver(DATA, lam=[1.0, 2, 3])


def test_parameters_deep_within_a_plain_penalty_are_the_solvers():
    penalty, lam = ElasticNet(1.0, 0.0), nn.Parameter(torch.tensor(1.0))
    penalty.parts = {"first": [L1(lam)]}
    assert [p is lam for p in td.ProximalGradient(ARRAY, penalty).parameters()] == [True]
    with pytest.raises(ValueError, match="one value for each"):
        td.ProximalGradient(ARRAY, L1(torch.ones(3, 1)))


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"schedules": ("step", "scale")}, "already has a 'scale'"),
        ({"schedules": ("step", "lam")}, "already has a 'lam'"),
        ({"schedules": "step"}, "tuple of names"),
        ({"update": lambda self, x, layer: layer.unpack(x)}, "layer.pack"),
        ({"update": lambda self, x, layer: (x, x[0, 0])}, "batch of 3"),
    ],
)
def test_a_first_solvers_mistakes_are_named(members, cause):
    with pytest.raises(ValueError, match=cause):
        type("Mine", (Plain,), members)(ARRAY, iterations=1)(DATA)


def test_a_new_schedule_takes_a_subclass_off_the_kernel():
    mine = type("Mine", (td.ISTA,), {"schedules": (*td.ISTA.schedules, "momentum")})
    found, expected = (kind(ARRAY, iterations=9)(DATA).spectrum for kind in (mine, td.ISTA))
    torch.testing.assert_close(found, expected)
