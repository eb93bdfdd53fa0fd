import logging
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


@pytest.fixture(autouse=True)
def logging_as_before():
    """Hydra sets up the process's logging, on a stream that pytest closes after the test."""
    loggers = logging.getLogger(), logging.getLogger("hydra")
    before = [(logger.level, list(logger.handlers)) for logger in loggers]
    yield
    for logger, (level, handlers) in zip(loggers, before, strict=True):
        logger.setLevel(level)
        for handler in set(logger.handlers) - set(handlers):
            if type(handler) in (logging.StreamHandler, logging.FileHandler):
                logger.removeHandler(handler)


@pytest.fixture(scope="session")
def recordings():
    """The folder of third-party measurements, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "recordings"
    if not folder.is_dir():
        pytest.skip(f"the real recordings are not at {folder}")
    return folder
