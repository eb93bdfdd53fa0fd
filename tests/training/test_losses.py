import math
from itertools import permutations

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdoa as td
from torchdoa.evaluation import Batch, SourceScenes, read_table
from torchdoa.training import Loss

LINE = td.SteeringDictionary(td.ULA(8), torch.arange(-90.0, 91))
CIRCLE = td.SteeringDictionary(td.UCA(8, radius=0.5), torch.arange(0.0, 271))


def labels(*angles):
    truth = torch.tensor([angles], dtype=torch.float32)
    return Batch(torch.ones(1, 8, 1, dtype=torch.complex64), truth, torch.ones_like(truth))


def lines(powers):
    """Return an estimate with these powers at these whole angles."""
    spectrum = torch.zeros(1, 181)
    for angle, power in powers.items():
        spectrum[0, angle + 90] = power
    angles = torch.tensor([list(powers)], dtype=torch.float32)
    count = torch.tensor([len(powers)])
    return td.Estimate(angles, angles, count, spectrum.requires_grad_(), LINE.grid.float())


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.floats(-90, 90, width=32), min_size=6, max_size=6), st.booleans())
def test_rmspe_is_the_least_over_all_pairings(values, circle):
    found, truth, period = values[:3], np.array(values[3:]), 360 if circle else 180
    errors = (np.array(list(permutations(found))) - truth + period / 2) % period - period / 2
    expected = np.sqrt(np.mean(np.radians(errors) ** 2, 1)).min()
    loss = Loss(rmspe=1)(torch.tensor([found]), labels(*truth), CIRCLE if circle else LINE)
    assert float(loss) == pytest.approx(expected, abs=1e-4)


def test_cross_entropy_is_that_of_torch():
    logits = torch.randn(1, 181, generator=torch.Generator().manual_seed(0))
    estimate = lines(dict(zip(range(-90, 91), 7 * logits[0].exp(), strict=True)))
    bumps = (-0.5 * ((LINE.grid.float() - torch.tensor([[10.3], [40]])) / 0.5) ** 2).exp()
    target = (bumps / bumps.sum(1, keepdim=True)).mean(0, keepdim=True)
    expected = torch.nn.functional.cross_entropy(logits, target)
    loss = Loss(cross_entropy=1, width=0.5)(estimate, labels(10.3, 40), LINE)
    assert loss.item() == pytest.approx(float(expected), rel=1e-3)


def test_the_count_loss_charges_false_split_merged_and_missed_sources():
    loss, truth = Loss(count=1), labels(10, 16)
    right = loss(lines({10: 1, 16: 1}), truth, LINE).item()
    assert right == pytest.approx(2 * math.log1p(0.03 / 0.5), rel=1e-2)
    for wrong in [{10: 1, 16: 1, 50: 0.01}, {9: 1, 11: 1, 16: 1}, {13: 1}, {10: 1}, {}]:
        assert loss(lines(wrong), truth, LINE).item() > right + 0.5, wrong
    estimate = lines({10: 1, 16: 0.001, 50: 0.01})
    loss(estimate, truth, LINE).backward()
    assert estimate.spectrum.grad[0, 90 + 50] > 0 > estimate.spectrum.grad[0, 90 + 16]


def test_the_residual_is_that_of_least_squares_and_reads_no_label():
    data = td.simulate(td.ULA(8), [10, 30], snapshots=5, snr_db=10, seed=0).data
    steering = td.ULA(8).steering([9.0, 33.0]).numpy()
    left = np.linalg.lstsq(steering, data.numpy(), rcond=None)[1].sum()
    batch = Batch(data[None], torch.empty(1, 0), torch.empty(1, 0))
    loss = Loss(residual=1)(torch.tensor([[9.0, 33.0, math.nan]]), batch, LINE)
    assert float(loss) == pytest.approx(math.log(left / data.abs().square().sum()), abs=1e-4)
    with pytest.raises(ValueError, match="needs true angles"):
        Loss(angles=1)(torch.tensor([[9.0]]), batch, LINE)


@pytest.mark.parametrize("term", ["cross_entropy", "count", "rmspe", "residual"])
def test_a_loss_ignores_the_scale_and_survives_an_empty_sample(term):
    batch = SourceScenes(array=td.ULA(8)).training_batch(0, 4, seed=0)
    batch.data[0] = 0
    net = td.FISTA(LINE, iterations=8, learnable=True, backend="torch")
    plain, scaled = (
        Loss(**{term: 1})(net(gain * batch.data, 2), batch._replace(data=gain * batch.data), LINE)
        for gain in (1, 1024)
    )
    torch.testing.assert_close(plain, scaled)
    plain.sum().backward()
    assert net.step.log_factors.grad.isfinite().all()
    assert net.step.log_factors.grad.any()


@pytest.mark.slow
def test_an_array_is_calibrated_on_captures_without_labels(train, tmp_path):
    scenes = SourceScenes(array=td.ULA(8), gain_error=0.1, phase_error=15, sources=1, snr_db=20)
    np.savez(tmp_path / "mine.npz", data=scenes.held_out("test", 200, seed=0).data)
    captures = "data=captures", f"data.path={tmp_path / 'mine.npz'}", "data.sources=1"
    fixed = "solver.learnable=false", "solver.iterations=10", "calibrate=true", "data.batches=30"
    train(tmp_path, *captures, *fixed, "loss=residual", "optimizer.array_learning_rate=0.02")
    left = read_table(tmp_path / "results.csv").set_index("solver")["value"]
    # Noise alone leaves 7/8 of a hundredth.
    assert left["trained"] < 0.012 < 0.04 < left["untrained"]
    learned = td.load(tmp_path / "solver.pt").dictionary.array
    ratio = (learned.steering([0.0]) / scenes.actual_array.steering([0.0]))[:, 0]
    # A common factor and a phase ramp cannot be seen without labels.
    assert ratio.abs().log().std() < 0.02
    assert (ratio[1:] / ratio[:-1]).angle().rad2deg().std() < 2
