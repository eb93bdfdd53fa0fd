"""Rooms meet at their ``__init__`` alone. ``make lint`` runs this; ruff checks methods."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchdoa"
# Numba and torch load on first use, so the __init__ of these cannot import their modules.
OPEN = ("torchdoa.kernels.", "torchdoa.evaluation.studies")


def trespasses(source, room):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imports = [(alias.name, "") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            imports = [("." * node.level + (node.module or ""), alias.name) for alias in node.names]
        else:
            continue
        for module, name in imports:
            top, *inner = module.split(".")
            if top not in ("torchdoa", "") or inner[:1] == [room]:
                continue
            private = any(part[:1] == "_" != part[1:2] for part in (*inner, name))
            if not top or private or (len(inner) > 1 and not module.startswith(OPEN)):
                yield f"{module} {name}"


@pytest.mark.slow
def test_no_room_reaches_into_another():
    found = [
        f"{path.relative_to(PACKAGE)}: {trespass}"
        for path in PACKAGE.rglob("*.py")
        for trespass in trespasses(path.read_text(), path.relative_to(PACKAGE).parts[0])
    ]
    assert found == []


def test_the_check_sees_each_kind_of_trespass():
    lines = [
        "from torchdoa.arrays._manifold import Manifold",
        "from torchdoa.arrays import _manifold",
        "from torchdoa.arrays.array import Array",
        "import torchdoa.kernels._hidden",
        "from ..arrays import _manifold",
    ]
    assert len(list(trespasses("\n".join(lines), "solvers"))) == len(lines)
    assert len(list(trespasses("\n".join(lines[:3]), "arrays"))) == 0
