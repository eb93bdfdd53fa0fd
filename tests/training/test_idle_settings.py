"""No setting is accepted in silence and then ignored."""

import pytest

from torchdoa.training.commands import CONFIGS

QUIET = "hydra/job_logging=none", "hydra/hydra_logging=none"
SMALL = "study.solvers=MUSIC", "study.trials=4"
LIGHTNING = "_target_:lightning.pytorch"


def refusal(capsys, run, *words):
    with pytest.raises(SystemExit, match="2"):
        run(*words)
    (line,) = capsys.readouterr().err.splitlines()
    return line


def warned_keys(capsys):
    lines = capsys.readouterr().err.splitlines()
    return {line.split()[1] for line in lines if " has no effect, because " in line}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("+trainer.default_root_dir=elsewhere", "writes to hydra.run.dir"),
        ("+trainer.enable_checkpointing=false", "best checkpoint"),
        ("+trainer.limit_test_batches=1", "data.test_size"),
        ("+trainer.limit_predict_batches=1", "no predictions"),
        ("+trainer.overfit_batches=1", "drawn anew"),
        ("+trainer.use_distributed_sampler=false", "its own scenes"),
        ("+trainer.callbacks=[EarlyStopping]", "trainer.callbacks.0 is 'EarlyStopping'"),
        ("+trainer.callbacks=[{_target_:torch.nn.ReLU}]", "must be a Callback"),
        (f"+trainer.plugins=[{{{LIGHTNING}.plugins.TorchCheckpointIO}}]", "CheckpointIO"),
        ("+trainer.plugins=[{_target_:torch.nn.ReLU}]", "invalid type for plugin"),
        ("+trainer.logger=false logger=csv", "trainer.logger takes its place"),
        ("logger=none +logger.name=mine", "logger.name is 'mine'"),
        ("+callbacks.early_stopping.patience=2", "needs a class"),
        ("callbacks=early_stopping +callbacks.early_stopping.patiense=2", "mean 'patience'"),
        ("callbacks=early_stopping +callbacks.early_stopping.mode=up", "`mode` can be"),
        ("callbacks=early_stopping callbacks.early_stopping.monitor=rmse", "`val/rmse`"),
        ("trainer.limit_val_batches=0 monitor=rmse", "nothing to monitor"),
        ("data=channel array.sensors=4", "array would have no effect"),
        ("data=channel array=uca", "array would have no effect"),
        ("data=channel +solver.array=actual", "a channel has no array"),
        ("calibrate=true +solver.array=actual", "starts from the nominal array"),
        ("data.angles=[0,20] data.sources=3", "data.sources would have no effect"),
        ("data={angles:[0,20],separation:5}", "data.separation would have no effect"),
        ("data=captures data.path=a data.sources=1 +data.known_count=false", "no labels"),
        ("solver.lam=1 solver.lam_ratio=0.2", "solver.lam_ratio would have no effect"),
        ("+compare.a={kind:FISTA,lam:[1,2],lam_ratio:0.2}", "compare.a.lam_ratio would"),
        ("+compare.a={kind:estimate,dictionary:covariance}", "takes no dictionary"),
        ("+compare.a={_target_:torch.nn.ReLU,array:actual}", "takes no array"),
    ],
)
def test_training_refuses_with_the_cause(words, message, train, tmp_path, capsys):
    assert message in refusal(capsys, train, tmp_path, *words.split())


@pytest.mark.slow
def test_initial_weights_do_not_give_way_to_a_checkpoint(finished, train, tmp_path, capsys):
    words = f"initial_weights={finished}/solver.pt", f"resume={finished}", "trainer.max_epochs=4"
    assert "initial_weights would have no effect" in refusal(capsys, train, tmp_path, *words)


@pytest.mark.parametrize(
    ("words", "key"),
    [
        ("data=channel array.sensors=4", "array"),
        ("study=paths study.angles=[0,9] study.solvers=IHT data.snapshots=3", "data"),
        ("study.parameter=null study.values=[1,2]", "study.values"),
        ("data={snr_db:3}", "data.snr_db"),
        ("study.parameter=faults.phase +data.faults={phase:3}", "data.faults.phase"),
        ("data.angles=[0,20] study.parameter=sources study.values=[1,3]", "study.parameter"),
        ("study.solvers=[{kind:FISTA,snapshot_exponent:1}]", "study.solvers.0.snapshot_exponent"),
    ],
)
def test_a_study_refuses_with_the_cause(words, key, command, tmp_path, capsys):
    line = refusal(capsys, command, "evaluate", *QUIET, *words.split(), f"hydra.run.dir={tmp_path}")
    assert line.startswith(f"error: {key} would have no effect, because ")


@pytest.mark.slow
def test_a_knob_with_nothing_to_act_on_gets_a_warning(train, command, tmp_path, capsys):
    rates = "optimizer.array_learning_rate", "optimizer.weight_learning_rate"
    words = [f"{key}=0.1" for key in (*rates, "optimizer.learning_rate", "loss.width")]
    train(tmp_path / "run", *words, "loss=coefficients", "hydra/launcher=joblib")
    assert warned_keys(capsys) == {*rates, "loss.width", "hydra/launcher"}

    words = "study.tuning_trials=3", "data.error_seed=1", "array.sensors=5", "seed=2"
    command("evaluate", *QUIET, *SMALL, *words, f"hydra.run.dir={tmp_path / 'study'}")
    assert warned_keys(capsys) == {"study.tuning_trials", "data.error_seed"}


@pytest.mark.slow
def test_a_user_s_file_is_warned_of_where_it_differs_from_ours(command, tmp_path, capsys):
    ours = (CONFIGS / "data/doa.yaml").read_text()
    mine = ours.replace("angles: null", "angles: [0, 20]").replace("sources: 2", "sources: 3")
    (tmp_path / "data").mkdir()
    (tmp_path / "data/mine.yaml").write_text(mine)
    words = f"--config-dir={tmp_path}", "data=mine", f"hydra.run.dir={tmp_path / 'study'}"
    command("evaluate", *words, *QUIET, *SMALL)
    assert warned_keys(capsys) == {"data.sources"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["train", "evaluate"])
@pytest.mark.parametrize(
    ("flag", "sign"), [("--help", "array: coprime"), ("--hydra-help", "Uninstall shell completion")]
)
def test_the_commands_explain_themselves(name, flag, sign, command, capsys):
    with pytest.raises(SystemExit, match="0"):
        command(name, flag)
    assert sign in capsys.readouterr().out
