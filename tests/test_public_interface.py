"""The released names, signatures, flags and configuration keys.

After adding one, rewrite the list with ``python -m tests.test_public_interface``. A change that
takes anything out of the list breaks users' programs.
"""

import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path

import typer
from omegaconf import OmegaConf

import torchdoa
from torchdoa.cli._options import app

ROOT = Path(__file__).parents[1]
PINNED = Path(__file__).with_name("public_interface.txt")
MODULES = [*torchdoa.ROOMS, "training", "training.studies"]


def call(function):
    signature = inspect.signature(function)
    kept = [p for name, p in signature.parameters.items() if not re.match("_|self$", name)]
    bare = [parameter.replace(annotation=parameter.empty) for parameter in kept]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def exports():
    for module in MODULES:
        room = importlib.import_module(f"torchdoa.{module}")
        for name in room.__all__:
            yield f"{module}.{name}", getattr(room, name)


def interface():
    yield from (f"td.{name}" for name in torchdoa.__all__)
    for name, value in exports():
        yield name + call(value)
        for key, member in vars(value).items() if inspect.isclass(value) else ():
            if key.startswith("_") or key == "extra_repr":
                continue
            if inspect.isfunction(member):
                yield f"{name}.{key}{call(member)}"
            elif isinstance(member, property | cached_property):
                yield f"{name}.{key}"
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"torchdoa {name} {flag}" for option in command.params for flag in option.opts)
    for path in (ROOT / "conf").rglob("*.yaml"):
        content = OmegaConf.to_container(OmegaConf.load(path)) or {}
        keys = [] if path.parent.name == "experiment" else sorted(content)
        yield " ".join([path.relative_to(ROOT).as_posix(), *keys])


def test_the_interface_is_the_pinned_one():
    assert sorted(interface()) == PINNED.read_text().splitlines()


def test_everything_public_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text()
    for name, value in exports():
        assert inspect.getdoc(value), name
        assert re.search(rf"`{name.rpartition('.')[2]}\b", manual), name


if __name__ == "__main__":
    PINNED.write_text("\n".join(sorted(interface())) + "\n")
