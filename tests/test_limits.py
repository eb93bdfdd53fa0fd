"""Requests far past the limits are refused at once, in a process that could not afford them."""

import subprocess
import sys

import pytest

REQUESTS = [
    "td.SteeringDictionary(td.ULA(8), range(10**9))",
    "td.SteeringDictionary(td.ULA(8), torch.zeros(1).expand(10**9))",
    "td.SteeringDictionary(td.ULA(8), np.broadcast_to(0.0, 10**9))",
    "td.SteeringDictionary(td.UCA(8), range(10**5), elevations=np.linspace(0, 90, 10**4))",
    "td.SteeringDictionary(td.UCA(8), elevations=range(10**9))",
    "td.estimate(np.ones(8, complex), td.UCA(8), elevations=range(10**9))",
    "td.SteeringDictionary(td.ULA(8, 1e9))",
    "td.SteeringDictionary(td.UCA(8, 1e3), elevations='auto')",
    "td.SteeringDictionary(td.ULA(4000), np.linspace(-90, 90, 10**5))",
    "td.CovarianceDictionary(td.ULA(2000))",
    "td.MatrixDictionary(torch.ones(1, 1).expand(10**6, 10**6))",
    "td.MatrixDictionary(np.broadcast_to(1.0, (10**6, 10**6)))",
    "td.ULA(10**9)",
    "td.URA(4000, 4000)",
    "td.Array(range(10**9))",
    "td.FISTA(td.ULA(8), iterations=10**9, learnable=True)",
    "td.simulate(td.ULA(8), [0], snapshots=10**12, snr_db=0)",
    "td.simulate(td.ULA(8), [0], snapshots=10, batch=10**12, snr_db=0)",
    "td.io.read('terabyte.npy', sensors=8)",
]

SCRIPT = """
import resource, sys
import numpy as np, torch, torchdoa as td

with open("terabyte.npy", "wb") as file:
    header = {"descr": "<c16", "fortran_order": False, "shape": (8, 2**33)}
    np.lib.format.write_array_header_1_0(file, header)
torch.set_num_threads(1)
td.FISTA(td.ULA(8)), td.io.read
with open("/proc/self/statm") as status:
    memory = int(status.read().split()[0]) * resource.getpagesize() + 2**30
seconds = int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2])) + 10
resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
for request in sys.argv[1:]:
    try:
        eval(request)
        print("accepted")
    except Exception as error:
        print(isinstance(error, ValueError), *str(error).split())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
def test_refused_within_a_gigabyte_and_ten_seconds(tmp_path):
    command = [sys.executable, "-c", SCRIPT, *REQUESTS]
    answers = subprocess.check_output(command, text=True, cwd=tmp_path).splitlines()
    for request, answer in zip(REQUESTS, answers, strict=True):
        assert answer.startswith("True"), (request, answer)
        assert "limit" in answer or "truncated" in answer, (request, answer)
