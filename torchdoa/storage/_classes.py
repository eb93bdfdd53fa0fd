"""Naming a class in a file, and finding it again among those that the program has imported."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import nn

from torchdoa import arrays, baselines, dictionaries, solvers, unrolling
from torchdoa.estimates import Estimator
from torchdoa.io import Refusal
from torchdoa.penalties import Penalty
from torchdoa.storage._pickle import corrupt

# The classes that a file rebuilds from their arguments, so that their insides may change.
BUILT_IN: dict[str, type] = {"Estimator": Estimator} | {
    name: kind
    for room in (arrays, dictionaries, unrolling, solvers, baselines)
    for name in room.__all__
    if isinstance(kind := getattr(room, name), type)
    and issubclass(kind, arrays.Array | dictionaries.Dictionary | Estimator)
}


def built_in_base(kind: type) -> Any:
    """Return the nearest of those among ``kind`` and its ancestors, or None."""
    return next((base for base in kind.__mro__ if BUILT_IN.get(base.__name__) is base), None)


def built_in(name: str) -> Any:
    if name not in BUILT_IN:
        raise Refusal(f"it holds a {name!r}, which this torchdoa does not know; upgrade torchdoa")
    return BUILT_IN[name]


def is_ours_or_torchs(module: str) -> bool:
    return module.partition(".")[0] in ("torch", "torchdoa")


def is_storable(kind: type) -> bool:
    """Whether a file may name a class. torch's other modules wrap programs or remote calls."""
    home = f"{kind.__module__}."
    if home.startswith("torch."):
        return home.startswith(("torch.nn.", "torch.ao."))
    return built_in_base(kind) is not None or not home.startswith("torchdoa.wideband.")


def name_of(kind: type) -> dict[str, Any]:
    module, in_script = kind.__module__, kind.__module__ == "__main__"
    if in_script:
        main = sys.modules[module]
        script = Path(getattr(main, "__file__", None) or module).stem
        module = getattr(main.__spec__, "name", script)
    elif is_ours_or_torchs(module):
        # Libraries move their classes between private modules.
        module = module.split(".")[0]
    return {"module": module, "name": kind.__qualname__, "in_script": in_script}


def find(module: str, name: str, in_script: bool) -> Any:
    """Return the module or penalty class of that name. Nothing is imported, and no name is run."""
    namesakes = [kind for kind in _descendants(nn.Module, Penalty) if kind.__qualname__ == name]
    found = [kind for kind in namesakes if name_of(kind)["module"] == module]
    if module == "torch":
        # Its quantised layers have the same names.
        found = [kind for kind in found if kind.__module__.startswith("torch.nn.modules")] or found
    if not found and in_script:
        # A script has another name when it is imported, and a notebook's cells have none.
        homes = ((name_of(kind)["module"].rpartition(".")[2], kind) for kind in namesakes)
        others = [kind for home, kind in homes if module in (home, "__main__")]
        found = [kind for kind in others if name_of(kind)["module"] not in ("torch", "torchdoa")]
    if not found:
        remedy = f"run `import {module}` first, or give the command --import {module}"
        if module == "__main__" or "<locals>" in name:
            remedy = "run the code that defines it first"
        if module in ("torch", "torchdoa"):
            remedy = f"upgrade {module}"
        raise Refusal(f"it holds a {name} of {module}, which is not imported; {remedy}")
    # A cell that was run twice leaves two classes, of which its module knows the current one.
    current = [k for k in found if vars(sys.modules.get(k.__module__, sys)).get(name) is k]
    kind = (current or found)[-1]
    if not is_storable(kind) or built_in_base(kind) is kind:
        raise corrupt(f"it gives attributes to a {name}, which td.save never does")
    return kind


def _descendants(*kinds: type) -> Iterator[type]:
    for kind in kinds:
        yield kind
        yield from _descendants(*type.__subclasses__(kind))
