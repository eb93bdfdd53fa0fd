"""What the training command changes about Lightning's checkpoints, signals and output."""

import signal
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.callbacks.early_stopping import EarlyStoppingReason
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from torchdoa.storage import saved

Checkpoint = dict[str, Any]

# Often enough to tell a long epoch from a hung job, and seldom enough for a log file.
_SECONDS_BETWEEN_LINES = 30


class SafeCheckpoints(TorchCheckpointIO):
    """Writes checkpoints atomically, and never runs code from one."""

    def save_checkpoint(
        self, checkpoint: Checkpoint, path: Any, storage_options: Any = None
    ) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        saved.write(checkpoint, path)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> Any:
        # Spawned ranks also hand their bare weights back this way, so saved.read would refuse.
        return saved.read_any(path)


class _Best(ModelCheckpoint):
    """Remembers the best score of a run whose folder has moved, which Lightning forgets."""

    def load_state_dict(self, state_dict: Checkpoint) -> None:
        path = Path(str(self.dirpath)) / "best.ckpt"
        if path.exists():
            self.best_model_path = self.kth_best_model_path = str(path)
            self.best_model_score = self.kth_value = self.score_in(saved.read(path))
            self.best_k_models = {str(path): self.kth_value}

    def score_in(self, checkpoint: Checkpoint) -> Tensor:
        return checkpoint["callbacks"][self.state_key]["best_model_score"]


# Checkpoints file a callback's state under the name of its class, so that name has to stay.
BestCheckpoint = _Best


class ResumeEarlyStopping(Callback):
    """Makes early stopping end a resumed run where it would have ended an unbroken one.

    Lightning alone trains on after a stop, and puts the checkpoint's patience in place of the one
    that is set.
    """

    def __init__(self, stoppers: list[EarlyStopping]) -> None:
        self.stoppers = stoppers

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: Checkpoint
    ) -> None:
        for stopper in self.stoppers:
            checkpoint["callbacks"][stopper.state_key]["limits"] = _limits(stopper)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: Checkpoint
    ) -> None:
        path, folder = Path(str(trainer.ckpt_path)), Path(trainer.default_root_dir)
        for stopper in self.stoppers:
            state = checkpoint["callbacks"].pop(stopper.state_key, None)
            # Another run's scores may be those of other data, or of another loss.
            if state is None or folder.resolve() not in path.resolve().parents[:2]:
                continue
            stopper.load_state_dict(state | {"patience": stopper.patience})
            exhausted = stopper.wait_count >= max(stopper.patience, 1)
            if state.get("limits") != _limits(stopper) and not exhausted:
                stopper.stopping_reason = EarlyStoppingReason.NOT_STOPPED
                stopper.stopping_reason_message = None
            if stopper.stopping_reason != EarlyStoppingReason.NOT_STOPPED:
                trainer.should_stop = True

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for stopper in self.stoppers:
            if trainer.is_global_zero and (message := stopper.stopping_reason_message):
                cause = message.removesuffix(" Signaling Trainer to stop.")
                print(f"Stopped early, after epoch {stopper.stopped_epoch + 1}. {cause}")


def _limits(stopper: EarlyStopping) -> list[Any]:
    thresholds = stopper.stopping_threshold, stopper.divergence_threshold
    return [stopper.patience, stopper.check_finite, *thresholds]


class SeedEachStep(Callback):
    """Makes dropout and other draws in a network depend on the step, so that resuming is exact."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        place = [self.seed, trainer.current_epoch, batch_idx, trainer.global_rank]
        torch.manual_seed(int(np.random.SeedSequence(place).generate_state(1)[0]))


class LeaveSigterm(Callback):
    """Gives SIGTERM back to whoever handled it before Lightning.

    Lightning answers it by exiting with status 0. That hides an unfinished run from a scheduler,
    and ends a job that submitit keeps alive in order to requeue it.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)

    on_sanity_check_start = on_train_start


class ProgressLines(Callback):
    """Reports in plain lines, for output that cannot show a progress bar."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._say(trainer, f"Training in {trainer.default_root_dir}")

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if time.monotonic() - self.said > _SECONDS_BETWEEN_LINES:
            self._report(trainer, "train/")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._report(trainer, "")

    def _report(self, trainer: Trainer, prefix: str) -> None:
        scores = (
            f"{name} {float(value):.4g}"
            for name, value in trainer.callback_metrics.items()
            if name.startswith(prefix)
        )
        place = f"epoch {trainer.current_epoch + 1}, step {trainer.global_step}"
        self._say(trainer, f"{place}: {', '.join(scores)}")

    def _say(self, trainer: Trainer, line: str) -> None:
        self.said = time.monotonic()
        if trainer.is_global_zero:
            print(line, flush=True)
