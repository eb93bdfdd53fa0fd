from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchdoa.kernels import waiting

# Whether a kernel is in the cache must not change what a test runs.
waiting.ALLOWANCE = 0

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The suite runs in several processes, and its problems are too small to gain from threads.
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def recordings():
    """The folder of third-party measurements, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "recordings"
    if not folder.is_dir():
        pytest.skip(f"the real recordings are not at {folder}")
    return folder
