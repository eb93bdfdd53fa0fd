"""A user's callbacks, plugins, loggers and profilers, and early stopping."""

import logging
import shutil
from typing import ClassVar

import lightning
import pandas as pd
import pytest
import torch
from lightning.pytorch.plugins import Precision

import torchdoa as td
from torchdoa.training import SolverModule

pytestmark = pytest.mark.slow

OURS = "tests.training.test_callbacks"
LIGHTNING = "lightning.pytorch"
# No gain is that large, so the first epoch stays the one to beat.
STALLED = (
    *("callbacks=early_stopping", "trainer.max_epochs=9"),
    "callbacks.early_stopping.min_delta=100",
)


class Counter(lightning.Callback):
    epochs: ClassVar = []

    def __init__(self, label):
        self.label = label

    def on_train_epoch_end(self, trainer, module):
        self.epochs.append((self.label, trainer.current_epoch))


class NoGradient(Precision):
    def post_backward(self, tensor, module):
        for parameter in module.parameters():
            if parameter.grad is not None:
                parameter.grad.zero_()


def epochs_done(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["epoch"] + 1


def weights(folder):
    return td.load(folder / "checkpoints/last.ckpt").step.log_factors.detach()


@pytest.fixture(scope="module")
def stopped(train, tmp_path_factory):
    return train(tmp_path_factory.mktemp("stopped"), *STALLED)


def test_every_way_to_name_a_callback_runs_it(train, tmp_path):
    (tmp_path / "conf/callbacks").mkdir(parents=True)
    (tmp_path / "conf/callbacks/mine.yaml").write_text(f"a: {{_target_: {OURS}.Counter, label: a}}")
    words = f"--config-dir={tmp_path / 'conf'}", "callbacks=mine", "trainer.max_epochs=2"
    named, listed = (f"{{_target_:{OURS}.Counter,label:{label}}}" for label in "bc")
    Counter.epochs.clear()
    train(tmp_path / "run", *words, f"+callbacks.b={named}", f"+trainer.callbacks=[{listed}]")
    assert Counter.epochs == [(label, epoch) for epoch in range(2) for label in "abc"]


def test_a_plugin_a_logger_a_profiler_and_more_checkpoints_take_effect(train, tmp_path, caplog):
    each = f"{LIGHTNING}.callbacks.ModelCheckpoint,save_top_k:-1,dirpath:{tmp_path / 'each'}"
    words = (
        f"+trainer.plugins={{_target_:{OURS}.NoGradient}}",
        f"+trainer.logger={{_target_:{LIGHTNING}.loggers.CSVLogger,save_dir:{tmp_path / 'log'}}}",
        f"+trainer.callbacks=[{{_target_:{each}}}]",
        "+trainer.profiler=simple",
    )
    listener = logging.getLogger(LIGHTNING)
    listener.addHandler(caplog.handler)
    try:
        folder = train(tmp_path / "run", *words)
    finally:
        listener.removeHandler(caplog.handler)
    assert not weights(folder).any()
    assert (epochs_done(folder), len(list(tmp_path.glob("each/*.ckpt")))) == (3, 3)
    assert list(tmp_path.glob("log/*/*/metrics.csv"))
    assert not (folder / "logs").exists()
    assert "Profiler Report" in caplog.text


def test_early_stopping_ends_the_run_and_keeps_it_ended(stopped, train, tmp_path, capsys):
    assert epochs_done(stopped) == 1 + 3
    folder = train(shutil.copytree(stopped, tmp_path / "moved"), *STALLED)
    assert "Stopped early, after epoch 4" in capsys.readouterr().out
    assert torch.equal(weights(folder), weights(stopped))
    assert (folder / "results.csv").read_text() == (stopped / "results.csv").read_text()

    train(folder, *STALLED, "callbacks.early_stopping.patience=5")
    assert epochs_done(folder) == 1 + 5


def test_early_stopping_counts_across_a_break(stopped, train, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):  # noqa: PT012
        patch.setattr(SolverModule, "on_train_batch_end", lambda m, *_: 1 / (m.global_step - 10))
        train(tmp_path, *STALLED)
    assert epochs_done(tmp_path) == 2
    assert epochs_done(train(tmp_path, *STALLED)) == 4
    assert torch.equal(weights(tmp_path), weights(stopped))


def test_a_run_from_another_s_checkpoint_counts_afresh(stopped, train, tmp_path):
    train(tmp_path, *STALLED, f"resume={stopped}", "loss=angles", "loss.spectrum=1")
    assert epochs_done(tmp_path) == 4 + 1 + 3


def test_a_rate_counts_as_better_when_it_is_higher(train, tmp_path):
    def stopper(threshold):
        target = f"_target_:{LIGHTNING}.callbacks.EarlyStopping,monitor:val/resolved,patience:9"
        return f"+trainer.callbacks=[{{{target},stopping_threshold:{threshold}}}]"

    for _ in range(2):
        assert epochs_done(train(tmp_path, stopper(0.1))) == 1
    assert pd.read_csv(tmp_path / "logs/version_0/metrics.csv")["val/resolved"].max() > 0.1
    assert epochs_done(train(tmp_path, stopper(2))) == 3
