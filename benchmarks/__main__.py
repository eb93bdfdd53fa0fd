"""Run the benchmarks on one thread and print a Markdown table."""

import argparse
import importlib
import pkgutil
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits


def duration(seconds: float) -> str:
    scale, unit = next(
        (pair for pair in [(1.0, "s"), (1e-3, "ms")] if seconds >= pair[0]), (1e-6, "us")
    )
    return f"{seconds / scale:.3g} {unit}"


def main() -> None:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    known = [module.name for module in modules if module.name not in ("__main__", "common")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}")
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark named {', '.join(unknown)}; there are {', '.join(known)}")

    torch.set_num_threads(1)
    print("| Work | Peer | Ours | Peer's | Ratio | Target | Accuracy (ours; peer's) |")
    print("|---|---|---|---|---|---|---|")
    for name in names:
        module = importlib.import_module(f"benchmarks.{name}")
        with threadpool_limits(1):
            rows = module.run()
        for row in rows:
            ratio = row.theirs / row.ours
            missed = ", missed" if row.target and ratio < row.target else ""
            target = f"{row.target:g}{missed}" if row.target else ""
            shown = f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.3g}"
            cells = row.work, row.peer, duration(row.ours), duration(row.theirs), shown, target
            print("| " + " | ".join([*cells, row.accuracy]) + " |", flush=True)


if __name__ == "__main__":
    main()
