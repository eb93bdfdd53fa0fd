"""Every estimator, for the tests that run over all of them."""

import pytest
import torch

import torchdoa as td
from torchdoa.solvers import ADMM, IAA, LISTA

ON_GRID = [td.ISTA, td.FISTA, td.IHT, td.CEL0, td.GroupMCP, td.JLZA, td.ALICE]
SOLVERS = [*ON_GRID, td.ASPG, td.LFBF, td.SlidingFrankWolfe, td.SlidingL0]
# These have no fused kernel.
TORCH_ONLY = [LISTA, ADMM, td.SBL, IAA]
ULA_ONLY = [td.RootMUSIC, td.ESPRIT]
BASELINES = [td.Bartlett, td.Capon, td.MUSIC, td.MinNorm, td.WSF, td.OMP, *ULA_ONLY]


class ProximalGradient(td.ProximalGradient):
    """On the l2,1 penalty, at a lambda that follows the data's scale as the other defaults do."""

    def __init__(self, model, **settings):
        super().__init__(model, td.penalties.L1(1.0), **{"momentum": True, **settings})

    def default_lam(self, problem):
        # Its lambda multiplies a penalty in the data's units.
        return td.FISTA(self.dictionary).default_lam(problem) * problem.scale.to(problem.y.dtype)

    def _all_layers(self, problem, request):
        return td.Solver._all_layers(self, problem, request)


class SBLNet(td.SBLNet):
    """With the shipped weights."""

    def __init__(self, model):
        super().__init__(model)
        weights = dict(td.pretrained(td.ULA(8)).named_parameters())
        self.requires_grad_(False).load_state_dict(weights, strict=False)


ESTIMATORS = [*SOLVERS, ADMM, td.SBL, IAA, ProximalGradient, SBLNet, td.RobustML, *BASELINES]

ARRAY = td.ULA(8)
ANGLES = [-20.3, 30.4]


def each(kinds):
    # These take thousands of torch iterations to converge.
    slow = dict.fromkeys([ADMM, ProximalGradient], pytest.mark.slow)
    cases = [pytest.param(kind, id=kind.__name__, marks=slow.get(kind, ())) for kind in kinds]
    return pytest.mark.parametrize("kind", cases)


def draw(array=ARRAY, angles=ANGLES, **settings):
    settings = {"snapshots": 100, "snr_db": 15, "seed": 0, "dtype": torch.complex128, **settings}
    return td.simulate(array, angles, **settings).data


def short(kind, model=ARRAY, **settings):
    """A few iterations, for checks that hold at any depth."""
    inner = {"inner_iterations": 10} if kind in (td.GroupMCP, td.ALICE) else {}
    return kind(model, **{"iterations": 4, "tol": 0, **inner, **settings})


def shaken(network, spread=0.1):
    """Stand in for training: give every parameter a random value."""
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter.uniform_(-spread, spread, generator=generator)
    return network


def assert_same_angles(found, expected, within):
    torch.testing.assert_close(
        found.angles, expected.angles, atol=within, rtol=0, equal_nan=True, check_dtype=False
    )
