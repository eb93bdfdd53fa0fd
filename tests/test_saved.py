import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from torch import nn

import torchdoa as td
from tests.solvers import catalogue
from torchdoa.simulation import perturb

FIXTURES = Path(__file__).parent / "fixtures"
SOLVERS = [kind.__name__ for kind in catalogue.SOLVERS]
ERRORS = ("gains", "phases", "offsets", "coupling")


def measured():
    angles = torch.arange(0.0, 360, 5)
    return td.MeasuredArray(angles, perturb(td.UCA(6), gain=0.1, seed=0).steering(angles))


def tilted():
    x, y, _ = td.URA(3, 3).coordinates.T
    return td.Array(torch.stack([0.8 * x, y, 0.6 * x], dim=1))


ARRAYS = {
    "ula": lambda: td.ULA(6),
    "uca": lambda: td.UCA(7),
    "ura": lambda: td.URA(2, 3, 0.4),
    "nested": lambda: td.NestedArray(2, 3),
    "coprime": lambda: td.CoprimeArray(2, 3),
    "metres": lambda: td.Array([0, 0.04, 0.1, 0.13], wavelength=0.1),
    "movable": lambda: td.Array(nn.Parameter(torch.arange(5.0) / 2)),
    "measured": measured,
    "imperfect": lambda: perturb(td.ULA(6), gain=0.1, phase=9, position=0.02, coupling=0.1, seed=0),
    "learnable": lambda: td.CalibratedArray(td.ULA(6), learnable=ERRORS),
    "stacked": lambda: td.CalibratedArray(measured(), learnable=True),
}


def shaken(solver):
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in solver.parameters():
            parameter += 0.05 * torch.randn(parameter.shape, generator=generator)
    return solver


def assert_survives(solver, path):
    td.save(solver, path)
    torch.load(path, weights_only=True)
    loaded = td.load(path)
    assert repr(loaded) == repr(solver)
    torch.testing.assert_close(loaded.state_dict(), solver.state_dict(), rtol=0, atol=0)
    flags = [[(n, p.requires_grad) for n, p in s.named_parameters()] for s in (loaded, solver)]
    assert flags[0] == flags[1]
    edges = [s.dictionary.points.edges.unique(dim=1) for s in (loaded, solver)]
    assert torch.equal(*edges)
    generator = torch.Generator().manual_seed(1)
    data = torch.randn(2, solver.dictionary.sensors, 20, dtype=torch.cfloat, generator=generator)
    for field in ("angles", "spectrum"):
        results = [getattr(s(data, 2), field) for s in (loaded, solver)]
        torch.testing.assert_close(*results, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_survives(name, learnable, tmp_path):
    solver = getattr(td, name)(td.ULA(6), iterations=2, tol=1e-2, learnable=learnable)
    assert_survives(shaken(solver), tmp_path / "solver.pt")


@pytest.mark.parametrize("name", td.ROOMS["baselines"])
def test_every_baseline_survives(name, tmp_path):
    assert_survives(getattr(td, name)(td.ULA(6)), tmp_path / "solver.pt")


@pytest.mark.parametrize("name", ARRAYS)
def test_every_array_survives(name, tmp_path):
    solver = td.FISTA(ARRAYS[name](), iterations=3, learnable=True)
    assert_survives(shaken(solver), tmp_path / "solver.pt")


@pytest.mark.parametrize(
    "dictionary",
    [
        lambda: td.SteeringDictionary(td.ULA(6), [30, -10, 0, 12.5]),
        lambda: td.SteeringDictionary(td.UCA(7), range(0, 360, 20), elevations=[0, 30, 60, 90]),
        lambda: td.SteeringDictionary(tilted(), elevations="auto"),
        lambda: td.CovarianceDictionary(td.ULA(6)),
        lambda: td.CovarianceDictionary(td.ULA(6), noise_power=0.25),
        lambda: td.MatrixDictionary(td.ULA(6).steering([0, 20, 50]), [5, 6, 9], normalize=False),
        lambda: td.SteeringDictionary(td.ULA(6)).float(),
    ],
)
def test_every_dictionary_survives(dictionary, tmp_path):
    solver = td.CEL0(dictionary(), lam=0.01, iterations=3, backend="torch")
    assert_survives(solver, tmp_path / "solver.pt")


@pytest.mark.slow
def test_version_1_files_load_without_the_training_stack():
    script = """
import sys, torchdoa.io
assert "torch" not in sys.modules
import torchdoa as td
from tests.solvers import catalogue
scene = td.simulate(td.ULA(8), [-20, 30], snapshots=8, snr_db=20, seed=0)
for path in sys.argv[1:]:
    solver = td.load(path).requires_grad_(False)
    solver.backend = "fused"
    assert (solver(scene.data, 2).angles - scene.angles).abs().max() < 1
    assert solver.step.log_factors.any()
assert not {"lightning", "hydra", "omegaconf"} & set(sys.modules)
"""
    files = [FIXTURES / "solver_v1.pt", FIXTURES / "checkpoint_v1.ckpt"]
    subprocess.run([sys.executable, "-c", script, *files], check=True)


def edited(change):
    def damage(path):
        content = torch.load(path, weights_only=True)
        change(content["torchdoa"])
        torch.save(content, path)

    return damage


def flip_a_weight(path):
    weights = td.load(path).step.log_factors.detach().numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weights, bytes(len(weights))))


def inflate(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("archive/data.pkl", bytes(10**6))


HUGE = {"dictionary.array.positions": torch.zeros(1).expand(10**12)}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.unlink(), "no such file"),
        (lambda path: torch.save({"weight": torch.ones(2)}, path), "not a torchdoa solver"),
        (lambda path: torch.save(nn.Linear(2, 2), path), "not a torchdoa solver"),
        (inflate, "not a torchdoa solver"),
        (flip_a_weight, "checksum"),
        (edited(lambda record: record.update(version=3)), "newer.*upgrade"),
        (edited(lambda record: record.update(kind="simulate")), "does not know"),
        (edited(lambda record: record["settings"].update(iterations=5)), "corrupt"),
        (edited(lambda record: record["state"].update(HUGE)), "corrupt"),
    ],
)
def test_bad_files_get_a_clear_error(damage, message, tmp_path):
    path = tmp_path / "solver.pt"
    td.save(shaken(td.FISTA(td.ULA(4), learnable=True)), path)
    damage(path)
    with pytest.raises(ValueError, match=rf"cannot read .*solver\.pt: .*{message}"):
        td.load(path)


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    mine = nn.Sequential(td.FISTA(td.ULA(4)))
    mine.finish = lambda estimate: estimate.angles
    path = tmp_path / "solver.pt"
    path.write_text("earlier")
    diverged = td.FISTA(td.ULA(4), learnable=True)
    diverged.step.log_factors.data[0] = torch.nan
    for solver, message in [
        (mine, "finish is a function.*state_dict"),
        (diverged, "not finite"),
        (3, "int"),
    ]:
        with pytest.raises(ValueError, match=message):
            td.save(solver, path)
    assert path.read_text() == "earlier"


def test_the_released_import_paths_lead_to_the_same_functions():
    from torchdoa.io.saved import describe, load

    assert (td.io.save, td.io.load, td.io.export) == (td.save, td.load, td.export)
    assert (load, describe) == (td.load, td.io.saved.describe)
