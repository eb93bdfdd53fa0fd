"""How ``td.estimate`` grows with the sensors of a line. Each runs in a Linux process of its own."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch

import torchdoa as td
from benchmarks.common import duration, print_table
from benchmarks.scaling import peak_megabytes

SENSORS = 40, 400, 4000
ANGLES, BATCH = np.linspace(-57, 55, 4), 20


def measure(sensors: int) -> tuple[float, float, float]:
    """Return the seconds of a new array's first call and of a snapshot, and the added megabytes."""
    torch.set_num_threads(1)
    td.estimate(td.simulate(td.ULA(64), ANGLES, snapshots=1, snr_db=15, seed=0).data, td.ULA(64))
    array = td.ULA(sensors)
    data = td.simulate(array, ANGLES, snapshots=1, snr_db=15, batch=BATCH, seed=0).data
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, times = peak_megabytes(), []
    for part in [data[0]] + [data] * 5:
        start = time.process_time()
        td.estimate(part, array)
        times.append(time.process_time() - start)
    return times[0], min(times[1:]) / BATCH, peak_megabytes() - before


def report() -> None:
    def row(sensors: int) -> list[str]:
        output = subprocess.check_output([sys.executable, "-m", __name__, str(sensors)])
        first, each, megabytes = json.loads(output)
        return [f"{sensors:,}", duration(first), duration(each), f"{megabytes:.1f} MB"]

    print_table(["Sensors", "First call", "Each snapshot", "Added peak"], map(row, SENSORS))


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]))))
