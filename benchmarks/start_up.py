"""What a new user waits for, against importing torch."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.common import duration, print_table

SCENES = """
import torchdoa as td
array, scene = td.ULA(8), dict(angles=[-20, 30], snapshots=200, snr_db=20, seed=0)
clean = td.simulate(array, **scene).data
"""
PROGRAMS = {
    "`import torch`": "import torch",
    "A clean estimate, a rough one and `FISTA`, on 8 sensors": SCENES
    + "rough = td.simulate(array, faults=td.Faults(gain=0.1, phase=10), **scene).data\n"
    + "td.estimate(clean, array), td.estimate(rough, array), td.FISTA(array)(clean)",
    "A loop of 10,000 clean estimates": SCENES
    + "for _ in range(10_000): td.estimate(clean, array)",
}


def wall_time(program: str, cache: str) -> float:
    began, settings = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-c", program], env=settings, check=True, capture_output=True)
    return time.perf_counter() - began


def report() -> None:
    times = {}
    for name, program in PROGRAMS.items():
        with tempfile.TemporaryDirectory() as cache:
            times[name] = wall_time(program, cache), wall_time(program, cache)
    least = min(times["`import torch`"])
    print_table(
        ("Program", "With an empty cache", "Times the import", "Run again"),
        (
            [name, duration(first), f"{first / least:.1f}", duration(second)]
            for name, (first, second) in times.items()
        ),
    )
