import numpy as np
import pytest
import torch

import torchdoa as td
from torchdoa.simulation import perturb

ANGLES = np.array([-50.0, 3.0, 41.0])


@pytest.mark.parametrize("shape", [(5,), (5, 2), (5, 3)])
def test_the_response_is_the_documented_product(shape):
    rng = np.random.default_rng(0)
    gains, phases, offsets = rng.uniform(0.5, 2, 5), rng.normal(0, 30, 5), rng.normal(0, 0.1, shape)
    coupling = (rng.normal(size=(5, 5)) + 1j * rng.normal(size=(5, 5))) * (1 - np.eye(5))
    nominal = td.Array(np.arange(5) * 0.1, wavelength=0.2)
    array = td.CalibratedArray(
        nominal, gains=gains, phases=phases, offsets=offsets, coupling=coupling
    )
    x, y = (0, offsets) if offsets.ndim == 1 else offsets.T[:2]
    radians = np.radians(ANGLES)
    paths = np.outer(x, np.cos(radians)) + np.outer(y + np.arange(5) / 2, np.sin(radians))
    mixing = np.diag(gains * np.exp(1j * np.radians(phases))) @ (np.eye(5) + coupling)
    np.testing.assert_allclose(array.steering(ANGLES), mixing @ np.exp(2j * np.pi * paths))
    assert array.field_of_view == (-90, 90)


def test_complex_gains_stack_on_a_calibrated_array():
    inner, gains = perturb(td.ULA(3), coupling=0.2, seed=0), np.array([1j, 0, -2])
    response = td.CalibratedArray(inner, gains=gains).steering(ANGLES)
    np.testing.assert_allclose(response, gains[:, None] * inner.steering(ANGLES).numpy())


def test_every_error_is_real_state_with_a_gradient_through_a_solver():
    array = td.CalibratedArray(td.ULA(6), learnable=["gains", "phases", "offsets", "coupling"])
    assert not any(values.is_complex() for values in array.state_dict().values())
    scene = td.simulate(td.ULA(6), [-20, 30], snapshots=4, snr_db=10, seed=0)
    td.FISTA(array, iterations=5)(scene.data).spectrum.sum().backward()
    gradients = [parameter.grad for parameter in array.parameters()]
    assert len(gradients) == 4
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


def test_random_errors_have_the_sizes_asked_for():
    state = torch.get_rng_state()
    array = perturb(td.ULA(1000), gain=0.1, phase=15, position=0.02, coupling=0.3, seed=0)
    assert torch.equal(state, torch.get_rng_state())
    sizes = [float(errors.std()) for errors in (array.gains, array.phases, array.offsets)]
    assert sizes == pytest.approx([0.1, 15, 0.02], rel=0.1)
    assert array.coupling[0, :4].abs().tolist() == pytest.approx([0, 0.3, 0.15, 0.1])
    torch.testing.assert_close(array.coupling, array.coupling.T)
    assert torch.equal(perturb(td.ULA(1000), phase=15, seed=0).phases, array.phases)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gains": [1, 1]}, r"shape \(3,\)"),
        ({"gains": [0, 0, 0]}, "all zero"),
        ({"phases": [0, np.nan, 0]}, "finite"),
        ({"offsets": [0, 1j, 0]}, "real"),
        ({"coupling": np.eye(3)}, "zero diagonal"),
        ({"learnable": ["gain"]}, "one of 'gains'"),
    ],
)
def test_bad_errors_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        td.CalibratedArray(td.ULA(3), **arguments)
