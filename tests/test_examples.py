"""Each example of extending runs as a script outside the checkout, on public names alone."""

import ast
import re
import runpy
import shutil
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted((ROOT / "examples").glob("own_*.py"))
each_example = pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)


@pytest.mark.slow
@each_example
@pytest.mark.filterwarnings("ignore")
def test_it_trains_saves_loads_and_is_scored(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    namespace = runpy.run_path(shutil.copy(path, tmp_path), run_name=f"copy_of_{path.stem}")
    namespace["main"](8)
    (saved,), (results,) = tmp_path.glob("*.pt"), tmp_path.glob("*/results.csv")
    own, built_in = pd.read_csv(results)["value"]
    assert own > built_in - 0.1 > 0.4
    held = namespace["td"].load(saved).modules()
    assert f"copy_of_{path.stem}" in {type(module).__module__ for module in held}


@each_example
def test_it_uses_public_names_alone(path):
    manual, tree = (ROOT / "docs" / "api.md").read_text(), ast.parse(path.read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchdoa"):
            assert f"`{node.module}`" in manual
            assert {alias.name for alias in node.names} <= set(import_module(node.module).__all__)
        if isinstance(node, ast.Attribute):
            assert not re.match("_[a-z]", node.attr)
