"""MUSIC on a batch against doa_py, which takes one problem a call."""

import numpy as np
from doa_py.algorithm import music
from doa_py.arrays import UniformLinearArray
from scipy.signal import find_peaks

import torchdoa as td
from benchmarks.common import Row, best_time
from torchdoa.metrics import rmse

BATCH, ANGLES = 1000, [0.3, 30.3]
GRID = np.arange(-90.0, 91.0)
# doa_py takes metres and hertz. This frequency makes its wavelength 1 m.
FREQUENCY = 3e8


def peer_angles(data: np.ndarray) -> np.ndarray:
    """Follow doa_py's README, and read the peaks with SciPy as its plots do."""
    array, angles = UniformLinearArray(m=8, dd=0.5), []
    for snapshots in data:
        spectrum = music(snapshots, len(ANGLES), array, FREQUENCY, GRID)
        peaks, found = find_peaks(spectrum, height=0)
        angles.append(GRID[peaks[np.argsort(found["peak_heights"])[-len(ANGLES) :]]])
    # Its steering vector is the conjugate of ours.
    return -np.array(angles)


def run() -> list[Row]:
    array = td.ULA(8)
    scene = td.simulate(array, np.array(ANGLES), snapshots=100, snr_db=10, batch=BATCH, seed=0)
    data, solver = scene.data.numpy(), td.MUSIC(td.SteeringDictionary(array, GRID))
    ours, estimate = best_time(lambda: solver(data, len(ANGLES)), repeats=10)
    theirs, angles = best_time(lambda: peer_angles(data))
    accuracy = f"RMSE {rmse(estimate.angles, ANGLES):.2f}; {rmse(angles, ANGLES):.2f} degrees"
    return [Row("MUSIC, a batch of 1,000", "doa_py", ours / BATCH, theirs / BATCH, 5, accuracy)]
