"""The public names, signatures, flags and configuration keys.

``public_interface.txt`` is what has been released, and each of its lines must go on working. At a
release, add today's interface to it with ``python -m tests.test_public_interface``.
"""

import ast
import importlib
import inspect
import re
from enum import Enum
from functools import cache, cached_property
from pathlib import Path

import pytest
import typer
from omegaconf import OmegaConf

import torchdoa
from torchdoa.cli._options import app

ROOT = Path(__file__).parents[1]
PINNED = Path(__file__).with_name("public_interface.txt")
MANUAL = (ROOT / "docs" / "api.md").read_text()
MODULES = [
    *torchdoa.ROOMS,
    *("solvers.robust_ml", "evaluation", "evaluation.studies", "training", "training.studies"),
]


def by_name(signature):
    """Write a default that is a class or a function as its name."""
    return re.sub(r"<(?:class '(?:\w+\.)*|function )(\w+)[^>]*>", r"\1", signature)


def call(function):
    if inspect.isclass(function) and issubclass(function, Warning | Enum):
        return ""  # How these are called is up to the version of Python.
    signature = inspect.signature(function)
    kept = [p for name, p in signature.parameters.items() if not re.match("_|self$", name)]
    bare = [parameter.replace(annotation=parameter.empty) for parameter in kept]
    return by_name(str(signature.replace(parameters=bare, return_annotation=signature.empty)))


def exports():
    for module in MODULES:
        room = importlib.import_module(f"torchdoa.{module}")
        for name in room.__all__:
            yield f"{module}.{name}", getattr(room, name)


@cache
def flags():
    commands = typer.main.get_command(app).commands.items()
    return [f"torchdoa {n} {flag}" for n, c in commands for p in c.params for flag in p.opts]


def config_keys(path):
    return sorted(OmegaConf.to_container(OmegaConf.load(path)) or {})


def interface():
    yield from (f"td.{name}" for name in torchdoa.__all__)
    for name, value in exports():
        yield name + call(value)
        yield from (f"{name}.{member}" for member in getattr(value, "__members__", ()))
        for key, member in vars(value).items() if inspect.isclass(value) else ():
            # A plain name may be for other rooms alone. The manual says which are for users.
            if key.startswith("_") or not re.search(rf"`(\w+\.)?{key}\b", MANUAL):
                continue
            if inspect.isfunction(member):
                yield f"{name}.{key}{call(member)}"
            elif isinstance(member, property | cached_property):
                yield f"{name}.{key}"
    yield from flags()
    for path in (ROOT / "conf").rglob("*.yaml"):
        keys = [] if path.parent.name == "experiment" else config_keys(path)
        yield " ".join([path.relative_to(ROOT).as_posix(), *keys])


def parameters(signature):
    """Return the positional names, and each default as text (None where there is none)."""
    arguments = ast.parse(f"def _{signature}: ...").body[0].args
    positional = [argument.arg for argument in arguments.args]
    required = [None] * (len(positional) - len(arguments.defaults))
    names = positional + [argument.arg for argument in arguments.kwonlyargs]
    defaults = required + arguments.defaults + arguments.kw_defaults
    return positional, {n: d and ast.unparse(d) for n, d in zip(names, defaults, strict=True)}


def accepts(new, old):
    """Whether every call of the signature ``old`` means the same to ``new``."""
    (new_order, new_defaults), (old_order, old_defaults) = parameters(new), parameters(old)
    kept = all(
        name in new_defaults and default in (None, new_defaults[name])
        for name, default in old_defaults.items()
    )
    optional = all(default or name in old_defaults for name, default in new_defaults.items())
    return kept and optional and new_order[: len(old_order)] == old_order


def still_works(line):
    if line.startswith("torchdoa "):
        return line in flags()
    if line.startswith("conf/"):
        path, *keys = line.split()
        return set(keys) <= set(config_keys(ROOT / path))
    name, signature = re.fullmatch(r"([\w.]+)(.*)", line).groups()
    module = max((room for room in ["td", *MODULES] if name.startswith(f"{room}.")), key=len)
    value = torchdoa if module == "td" else importlib.import_module(f"torchdoa.{module}")
    for part in name.removeprefix(f"{module}.").split("."):
        value = getattr(value, part, None)
    return value is not None and (not signature or accepts(call(value), by_name(signature)))


def test_all_that_was_released_still_works():
    assert [line for line in PINNED.read_text().splitlines() if not still_works(line)] == []


@pytest.mark.parametrize(
    "line",
    [
        "td.Gone",
        "arrays.ULA(spacing, sensors)",
        "arrays.ULA(sensors, spacing=1)",
        "arrays.ULA(sensors=8, spacing=0.5)",
        "arrays.ULA(sensors, spacing=0.5, *, gone=None)",
        "arrays.URA(rows)",
        "conf/array/ula.yaml gone",
        "torchdoa estimate --gone",
    ],
)
def test_a_break_would_be_seen(line):
    assert not still_works(line)


def test_today_s_interface_can_be_pinned():
    assert [line for line in interface() if not still_works(line)] == []


def test_everything_public_is_documented():
    for name, value in exports():
        assert inspect.getdoc(value), name
        assert re.search(rf"`{name.rpartition('.')[2]}\b", MANUAL), name
    assert {name.rpartition(".")[2] for name, _ in exports()} >= set(torchdoa.__all__)


if __name__ == "__main__":
    PINNED.write_text("\n".join(sorted({*PINNED.read_text().splitlines(), *interface()})) + "\n")
