"""Run the benchmarks on one thread and print Markdown tables.

A module offers ``run()`` for rows of the table of ratios, or ``report()`` to print its own.
"""

import argparse
import importlib
import pkgutil
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from benchmarks.common import Row, duration, print_table
from torchdoa.kernels.waiting import compiling

# The others measure accuracy or train networks, for minutes each, and run only when named.
SPEED = (
    *("group_lasso", "music", "numpy_loops", "off_grid", "single_call", "threads"),
    *(
        "training_step",
        "wideband",
        "sizes",
        "long_lines",
        "scaling",
        "start_up",
        "pretrained_speed",
        "rough_speed",
    ),
)


def cells(row: Row) -> list[str]:
    ratio = row.theirs / row.ours
    missed = ", missed" if row.target and ratio < row.target else ""
    target = f"{row.target:g}{missed}" if row.target else ""
    shown = f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.3g}"
    return [
        row.work,
        row.peer,
        duration(row.ours),
        duration(row.theirs),
        shown,
        target,
        row.accuracy,
    ]


def main() -> None:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    known = [module.name for module in modules if module.name not in ("__main__", "common")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}")
    names = parser.parse_args().names or SPEED
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark named {', '.join(unknown)}; there are {', '.join(known)}")

    torch.set_num_threads(1)
    loaded = [importlib.import_module(f"benchmarks.{name}") for name in names]
    with threadpool_limits(1), compiling():
        comparisons = [module for module in loaded if hasattr(module, "run")]
        if comparisons:
            header = "Work", "Peer", "Ours", "Peer's", "Ratio", "Target", "Accuracy (ours; peer's)"
            print_table(header, (cells(row) for module in comparisons for row in module.run()))
        for module in loaded:
            if hasattr(module, "report"):
                module.report()


if __name__ == "__main__":
    main()
