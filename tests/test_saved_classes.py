"""Users' classes in a saved file."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torchdoa as td
from tests.solvers.test_extending import ElasticNet, LearnedProx, Plain
from torchdoa.penalties import CEL0, L1
from torchdoa.storage import saved

ARRAY = td.ULA(8)
DATA = td.simulate(ARRAY, [-20, 30], snapshots=6, snr_db=20, batch=3, seed=0).data


class Damped(td.FISTA):
    """Its constructor has other arguments than its attributes."""

    def __init__(self, sensors, decibels):
        super().__init__(td.ULA(sensors), iterations=3, tol=0, learnable="step")
        self.factor = 10 ** (decibels / 20)
        self.mix = nn.Linear(1, 1)

    def update(self, state, layer):
        state = super().update(state, layer)
        return state._replace(z=state.z * self.factor * self.mix.weight.cos())


class Tapered(td.SteeringDictionary):
    def __init__(self, array):
        super().__init__(array, range(-60, 60, 2))
        self.taper = nn.Parameter(torch.rand(array.sensors, 1))

    def columns_for(self, *places):
        return self.taper * super().columns_for(*places)


class Stretched(td.Array):
    def __init__(self, factor):
        super().__init__(ARRAY.positions)
        self.factor = factor

    def manifold(self):
        plain = super().manifold()
        return plain._replace(rates=plain.rates * self.factor)


class Random(td.Dictionary):
    def __init__(self):
        super().__init__(range(20), 8, 8)
        self.register_buffer("values", torch.randn(8, 20, dtype=torch.cdouble), persistent=False)

    def columns(self):
        return self.values


class Network(nn.Module):
    """One of everything that a network commonly holds."""

    def __init__(self, array):
        super().__init__()
        self.memory = nn.GRU(6, 6, batch_first=True)
        self.attend = nn.TransformerEncoderLayer(6, 2, 8, batch_first=True)
        self.norm, self.first, self.second = nn.BatchNorm1d(8), nn.Linear(6, 6), nn.Linear(6, 6)
        self.second.weight, self.again = self.first.weight, self.first
        self.register_buffer("mask", torch.full((8, 8), -torch.inf).triu(1))
        self.options = {"gains": np.linspace(1, 2, 6), "turn": 1j, "type": torch.complex64}
        self.head = td.MUSIC(array)

    def forward(self, data, num_sources=None):
        hidden = self.attend(self.memory(self.norm(data.real))[0], self.mask)
        change = self.again(self.second(hidden)) * torch.from_numpy(self.options["gains"])
        mixed = data + 0.1 * self.options["turn"] * change
        return self.head(mixed.to(self.options["type"]), num_sources)


@dataclass(slots=True, frozen=True)
class Slotted(td.penalties.Penalty):
    lam: float

    def value(self, norms):
        return L1(self.lam).value(norms)

    def slope(self, norms):
        return L1(self.lam).slope(norms)

    def prox(self, rows, step=1.0):
        return L1(self.lam).prox(rows, step)


class Renamed(Plain):
    def __init__(self):
        self.schedules = ("step", "rho")
        super().__init__(ARRAY, iterations=2, learnable=["step", "rho"])
        self.register_buffer("best", torch.tensor(torch.nan))


def proximal(penalty, **settings):
    return td.ProximalGradient(ARRAY, penalty, iterations=3, **settings)


MODULES = {
    "solver": lambda: Plain(ARRAY, iterations=3, learnable=True),
    "subclass": lambda: Damped(8, -1),
    "dictionary": lambda: td.FISTA(Tapered(ARRAY), iterations=3, backend="torch"),
    "bare dictionary": lambda: td.FISTA(Random(), iterations=3, backend="torch"),
    "array": lambda: td.MUSIC(td.CalibratedArray(Stretched(0.9), learnable=True)),
    "network": lambda: Network(ARRAY).eval(),
    "penalty": lambda: proximal(ElasticNet(0.5, 0.1), momentum=True, learnable="momentum"),
    "learned prox": lambda: proximal(LearnedProx()),
    "slots": lambda: proximal(Slotted(0.5)),
    "own schedules": Renamed,
    "our penalty": lambda: proximal(CEL0(0.5)),
    "parameter in a penalty": lambda: proximal(L1(nn.Parameter(torch.tensor(1.0)))),
    "lam": lambda: td.FISTA(ARRAY, lam=nn.Parameter(torch.tensor(1.0)), iterations=3),
    "matrix": lambda: td.FISTA(
        td.MatrixDictionary(nn.Parameter(ARRAY.steering(range(-80, 80, 8)))), iterations=3
    ),
}


@pytest.mark.parametrize("name", MODULES)
def test_a_module_survives_and_trains_on_alike(name, tmp_path):
    torch.manual_seed(0)
    module = MODULES[name]()
    for _ in range(2):
        td.save(module, tmp_path / "mine.pt")
        loaded = td.load(tmp_path / "mine.pt")
        assert type(loaded) is type(module)
        assert repr(loaded) == repr(module)
        assert list(dict(loaded.named_parameters())) == list(dict(module.named_parameters()))
        for twin in (module, loaded):
            if parameters := list(twin.parameters()):
                twin.zero_grad()
                twin(DATA, 2).spectrum.log1p().mean().backward()
                torch.optim.Adam(parameters, lr=0.01).step()
        torch.testing.assert_close(
            loaded.state_dict(), module.state_dict(), rtol=0, atol=0, equal_nan=True
        )
        assert torch.equal(loaded(DATA, 2).spectrum, module(DATA, 2).spectrum)


SCRIPT = """
import pathlib, torchdoa as td
pathlib.Path("ran").touch()

class Mine(td.ISTA):
    def __init__(self):
        super().__init__(td.ULA(4), iterations=7)
        pathlib.Path("built").touch()

if __name__ == "__main__":
    td.save(Mine(), "mine.pt")
"""


@pytest.mark.slow
def test_loading_imports_nothing_and_says_what_to_import(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("my_idea.py").write_text(SCRIPT)
    subprocess.run([sys.executable, "my_idea.py"], check=True)
    Path("ran").unlink()
    Path("built").unlink()
    with pytest.raises(ValueError, match=r"Mine.*`import my_idea`.*--import my_idea"):
        td.load("mine.pt")
    assert not Path("ran").exists()
    import my_idea

    monkeypatch.delitem(sys.modules, "my_idea")
    loaded = td.load("mine.pt")
    assert (type(loaded), loaded.iterations) == (my_idea.Mine, 7)
    assert not Path("built").exists()


@pytest.mark.parametrize(
    "change",
    [
        {"class": {"module": "pathlib", "name": "Path", "in_script": False}},
        {"attributes": {"forward": {"activation": "builtins.print"}}},
    ],
)
def test_a_file_can_name_only_modules_and_activations(change, tmp_path):
    saved.write({saved.KEY: saved.describe(nn.Linear(2, 2)) | change}, tmp_path / "odd.pt")
    with pytest.raises(ValueError, match="cannot read"):
        td.load(tmp_path / "odd.pt")


def with_a_file():
    module = nn.Linear(2, 2)
    module.log = sys.stdout
    return module


@pytest.mark.parametrize(
    ("layer", "cause"),
    [
        (with_a_file, r"Sequential\.1\.log"),
        (lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2)), "parametrizations"),
        (lambda: nn.LazyLinear(2), "hooks"),
    ],
)
def test_a_checkpoint_keeps_the_weights_of_what_cannot_be_rebuilt(layer, cause, tmp_path):
    module, path = nn.Sequential(nn.Linear(2, 2), layer()), tmp_path / "last.ckpt"
    saved.write({saved.KEY: saved.describe(module)}, path)
    with pytest.raises(ValueError, match=rf"weights alone.*{cause}.*load_state_dict"):
        td.load(path)
    assert torch.equal(torch.load(path)["torchdoa"]["state"]["0.bias"], module[0].bias)


def test_the_version_2_fixture_gives_what_it_gave():
    modules = td.load(Path(__file__).parent / "fixtures" / "solver_v2.pt")
    found = [module(DATA, 2).angles for module in modules]
    torch.testing.assert_close(found, modules.expected, atol=1e-3, rtol=0)
