"""The back end follows from what a class overrides, and constructors show all their arguments."""

import inspect
import pydoc

import pytest
import torch

import torchdoa as td
from tests.solvers.catalogue import ARRAY, SOLVERS, draw, each
from torchdoa.unrolling import Backend


def backend_of(solver, data, **call):
    return solver._checked_request(*solver.dictionary.check(data), **call).backend


def backends(kind):
    """Those of one sample, of a batch, and of training."""
    fixed, network = kind(ARRAY), kind(ARRAY, learnable=True)
    calls = (fixed, draw()), (fixed, draw(batch=2)), (network, draw())
    return [backend_of(*call) for call in calls]


@each(SOLVERS)
def test_a_subclass_that_changes_nothing_takes_the_roads_of_its_base(kind):
    class Mine(kind):
        def of_its_own(self):
            return 1

    assert backends(Mine) == backends(kind)
    assert backends(kind)[1] is Backend.KERNEL


@pytest.mark.parametrize(
    ("hook", "expected"),
    [
        ("extra_repr", "SINGLE KERNEL REVERSE"),
        ("penalty_value", "KERNEL KERNEL REVERSE"),
        ("default_lam", "KERNEL KERNEL REVERSE"),
        ("settled", "TORCH TORCH TORCH"),
        ("update", "TORCH TORCH TORCH"),
    ],
)
def test_an_override_closes_the_roads_that_would_pass_it_by(hook, expected):
    class Mixin:
        pass

    setattr(Mixin, hook, lambda *arguments: getattr(td.FISTA, hook)(*arguments))

    class Mine(Mixin, td.FISTA):
        pass

    assert [backend.name for backend in backends(Mine)] == expected.split()


def test_one_sample_sees_an_overridden_hook():
    class Deaf(td.FISTA):
        def default_lam(self, problem):
            return 100 * super().default_lam(problem)

    assert td.FISTA(ARRAY)(draw()).count == 2
    assert Deaf(ARRAY)(draw()).count == 0


def test_a_learned_default_lambda_gets_its_gradient():
    class Tuned(td.FISTA):
        def default_lam(self, problem):
            return self.share * super().default_lam(problem)

    gradients = []
    for backend in "auto", "torch":
        network = Tuned(ARRAY, learnable=True, backend=backend)
        network.share = torch.nn.Parameter(torch.tensor(0.8))
        network(draw()).spectrum.sum().backward()
        gradients.append(network.share.grad)
    assert gradients[0].abs() > 1e-3
    torch.testing.assert_close(*gradients)


def test_a_subclass_with_few_iterations_by_default_runs_them():
    class Short(td.FISTA):
        default_iterations = 50

    assert Short(ARRAY)(draw()).iterations == 50


def test_a_support_too_large_for_newton_ends_where_the_recursion_does():
    array = td.ULA(64)
    data = draw(array, torch.linspace(-60, 60, 30), snapshots=2, dtype=torch.complex64)
    found, plain = (td.FISTA(array, lam_ratio=0.01, backend=b)(data) for b in ("auto", "fused"))
    assert found.spectrum.count_nonzero() > 48
    assert found.objective == plain.objective


@pytest.mark.parametrize("batch", [None, 3])
def test_fista_goes_straight_to_its_optimum_unless_the_recursion_is_asked_for(batch):
    data = draw(batch=batch)
    exact = td.FISTA(ARRAY, tol=1e-10, iterations=10**6, backend="fused")(data)
    found = td.FISTA(ARRAY)(data)
    assert (found.iterations == 1).all()
    assert found.converged.all()
    torch.testing.assert_close(found.objective, exact.objective, rtol=1e-9, atol=0)
    torch.testing.assert_close(found.angles, exact.angles, rtol=0, atol=1e-4)
    for settings in {"backend": "fused"}, {"iterations": 50}, {"tol": 0}:
        assert (td.FISTA(ARRAY, **settings)(data).iterations >= 50).all()
    assert (td.FISTA(ARRAY)(data, init=0 * found.coefficients).iterations >= 50).all()


def test_a_constructor_shows_the_arguments_that_it_passes_on():
    names = list(inspect.signature(td.LISTA).parameters)
    assert names[0] == "model"
    assert set(names) == {*inspect.signature(td.Solver).parameters, "lam_ratio", "structure"}
    assert "min_peak: float = 0.0" in pydoc.render_doc(td.FISTA.__init__)
    assert inspect.signature(td.LISTA).parameters["learnable"].default is True


@pytest.mark.parametrize(
    ("kind", "name"), [(td.FISTA, "lambda_"), (td.GroupMCP, "refine"), (td.LFBF, "min_peak")]
)
def test_a_constructor_refuses_what_it_does_not_show(kind, name):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{name}'"):
        kind(ARRAY, **{name: 1})
