"""--solver pretrained, and the default for more sources than sensors."""

import csv

import numpy as np
import pytest

NESTED, CROWD = np.array([0, 1, 2, 3, 7, 11]) / 2, np.linspace(-60, 60, 8)


def test_it_adds_probabilities(command, pair):
    record = command(
        "pair.npy --array ula:8 --solver pretrained --false-alarm 0.003 --output out.csv"
    )
    assert record["angles"] == pytest.approx([-20, 25], abs=0.1)
    assert min(record["probabilities"]) > 0.9
    assert record["reliable"]
    assert not command.warnings
    with open("out.csv") as file:
        assert [float(row["probability"]) for row in csv.DictReader(file)] == record[
            "probabilities"
        ]
    assert "Probability" in command.text("pair.npy --array ula:8 --solver Pretrained")


@pytest.mark.parametrize("flags", ["--sources 8", "--solver pretrained"])
def test_more_sources_than_sensors(command, waves, flags):
    np.save("crowd.npy", waves(NESTED, CROWD, snapshots=1000))
    record = command(f"crowd.npy --array nested:3x3 {flags}")
    assert record["angles"] == pytest.approx(CROWD, abs=1)
    assert len(record["probabilities"]) == 8


@pytest.mark.parametrize(
    "flags", ["nested:5x5 --sources 17", "nested:5x5 --sources 10 --iterations 50"]
)
def test_what_the_network_cannot_take_goes_to_the_covariance(command, waves, flags):
    np.save("crowd.npy", waves(np.r_[:5, 5:30:6] / 2, np.linspace(-60, 60, 17), snapshots=1000))
    record = command(f"crowd.npy --array {flags}")
    assert record["count"] >= 10
    assert "probabilities" not in record


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--lam 1", "takes no --lam"),
        ("--range", "takes no --range"),
        ("--dictionary covariance", "steering dictionary only"),
        ("--sources 8", "at most 7"),
    ],
)
def test_refusals(command, pair, flags, cause):
    assert cause in command.refusal(f"pair.npy --array ula:8 --solver pretrained {flags}")
