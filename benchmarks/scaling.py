"""Time and peak memory as each size grows. Every case runs in a Linux process of its own."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch

import torchdoa as td
from benchmarks.common import duration, print_table

USUAL = {"batch": 200, "snapshots": 50, "grid": 180, "sensors": 8}
CASES = {
    "Usual: batch 200, 50 snapshots, 180 points, 8 sensors": {},
    **{f"Ten times the {name}": {name: 10 * size} for name, size in USUAL.items()},
    "One problem of 1,000,000 snapshots": {"batch": 1, "snapshots": 10**6},
    "A batch of 100,000": {"batch": 100_000},
}
SOLVERS = {"FISTA": {"iterations": 200, "tol": 0}, "SlidingL0": {}}


def peak_megabytes() -> float:
    # Unlike getrusage, this does not start from the peak of the parent process.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def measure(kind: str, batch: int, snapshots: int, grid: int, sensors: int) -> tuple[float, float]:
    """Return the seconds of one call, and the megabytes by which it raises the process's peak."""
    torch.set_num_threads(1)
    array = td.ULA(sensors)
    model = td.SteeringDictionary(array, np.linspace(-90, 90, grid, endpoint=False))
    solver = getattr(td, kind)(model, **SOLVERS[kind])
    # Simulating in pieces keeps the simulator's own memory out of the peak.
    data = torch.empty(batch, sensors, snapshots, dtype=torch.complex64)
    generator = torch.Generator().manual_seed(0)
    for group in data.split(50):
        for piece in group.split(10_000, dim=2):
            size = {"batch": len(piece), "snapshots": piece.shape[2]}
            piece.copy_(td.simulate(array, [-20, 30], snr_db=10, seed=generator, **size).data)
    solver(data[:1, :, :100])
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, start = peak_megabytes(), time.perf_counter()
    solver(data)
    return time.perf_counter() - start, peak_megabytes() - before


def report() -> None:
    def row(name: str) -> list[str]:
        cells = [name]
        for kind in SOLVERS:
            case = json.dumps({"kind": kind, **USUAL, **CASES[name]})
            output = subprocess.check_output([sys.executable, "-m", __name__, case])
            seconds, megabytes = json.loads(output)
            cells += [duration(seconds), f"{megabytes:.0f} MB"]
        return cells

    header = "Size", "FISTA, 200 iterations", "Added peak", "SlidingL0", "Added peak"
    print_table(header, map(row, CASES))


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
