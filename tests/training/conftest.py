import os
import subprocess
import sys

import pytest

from torchdoa.training import commands

# The torch path spares each new process the kernels' compilation.
TINY = [
    "solver.iterations=3",
    "solver.backend=torch",
    "data.batch_size=8",
    "data.batches=4",
    "data.validation_size=21",
    "data.test_size=16",
    "trainer.max_epochs=3",
    "trainer.log_every_n_steps=1",
    "trainer.enable_progress_bar=false",
]
# Hydra would otherwise take over the test process's logging.
QUIET = ["hydra/job_logging=none", "hydra/hydra_logging=none"]


def arguments(folder, overrides):
    place = "sweep" if "-m" in overrides else "run"
    flags = [word for word in overrides if word.startswith("-")]
    rest = [word for word in overrides if word not in flags]
    given = {word.partition("=")[0] for word in rest}
    tiny = [word for word in TINY if word.partition("=")[0] not in given]
    return [*flags, *QUIET, *tiny, *rest, f"hydra.{place}.dir={folder}"]


@pytest.fixture(scope="session")
def command():
    """Run an entry point in this process."""

    def run(name, *words):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "argv", [f"torchdoa-{name}", *map(str, words)])
            getattr(commands, name)()

    return run


@pytest.fixture(scope="session")
def train(command):
    """Run a tiny training job in this process."""

    def run(folder, *overrides):
        command("train", *arguments(folder, overrides))
        return folder

    return run


@pytest.fixture(scope="session")
def train_apart():
    """Run a tiny training job in a new process, away from the checkout, and return its status."""

    def run(program, folder, *overrides):
        words = [sys.executable, *program, *arguments(folder, overrides)]
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        return subprocess.run(words, cwd=folder.parent, env=environment, timeout=600).returncode

    return run


@pytest.fixture(scope="session")
def finished(train, tmp_path_factory):
    """The folder of one tiny run. Copy it before changing it."""
    return train(tmp_path_factory.mktemp("finished"))
