"""Estimators behave as other PyTorch modules do."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchdoa as td
from tests.solvers.catalogue import (
    ARRAY,
    ESTIMATORS,
    SOLVERS,
    assert_same_angles,
    draw,
    each,
    short,
)

DATA = draw(batch=2, snapshots=20, dtype=torch.complex64)


@each(ESTIMATORS)
class TestEveryEstimator:
    def test_copies_and_casts_give_the_same_angles(self, kind):
        solver = kind(td.ULA(8))
        expected = solver(DATA, 2)
        for other in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
            assert_same_angles(other(DATA, 2), expected, 0)
        for cast in (nn.Module.double, lambda module: module.to(torch.float64), nn.Module.float):
            assert_same_angles(cast(solver)(DATA, 2), expected, 1e-3)
        assert not any(tensor.is_complex() for tensor in solver.state_dict().values())

    def test_inference_mode_and_autocast(self, kind):
        solver = kind(ARRAY)
        with torch.inference_mode():
            inferred = solver(DATA, 2)
        with torch.autocast("cpu", dtype=torch.bfloat16):
            cast = solver(DATA, 2)
        assert_same_angles(inferred, solver(DATA, 2), 0)
        assert_same_angles(cast, inferred, 0)

    def test_repr_names_the_method_and_its_model(self, kind):
        text = repr(kind(ARRAY))
        assert text.startswith(kind.__name__)
        assert "sensors=8" in text
        assert len(text) < 800


@each(SOLVERS)
class TestEverySolver:
    @torch.no_grad()
    def test_state_dict_carries_what_was_learned(self, kind):
        trained, fresh = (short(kind, learnable=True) for _ in range(2))
        for parameter in trained.parameters():
            parameter.fill_(-0.3)
        fresh.load_state_dict(trained.state_dict())
        assert torch.equal(fresh(DATA).spectrum, trained(DATA).spectrum)
        assert not list(kind(ARRAY).parameters())

    def test_gradient_reaches_a_layer_in_front_even_after_inference(self, kind):
        class Calibrated(nn.Module):
            def __init__(self):
                super().__init__()
                self.phases, self.solver = nn.Parameter(torch.zeros(8, 1)), short(kind)

            def forward(self, data):
                return self.solver(data * (1j * self.phases).exp(), 2).angles

        network = Calibrated()
        with torch.inference_mode():
            network(DATA)
        network(DATA).nansum().backward()
        assert network.phases.grad.isfinite().all()
        assert network.phases.grad.any()

    def test_several_python_threads_and_several_torch_threads(self, kind):
        solver, data = short(kind), draw(batch=8, snapshots=20)
        expected = solver(data, 2)
        with ThreadPoolExecutor(4) as pool:
            angles = torch.stack(list(pool.map(lambda one: solver(one, 2).angles, data)))
        torch.testing.assert_close(angles, expected.angles, equal_nan=True)
        torch.set_num_threads(2)
        try:
            assert_same_angles(solver(data, 2), expected, 1e-6)
        finally:
            torch.set_num_threads(1)


def test_a_matrix_keeps_its_imaginary_part_through_casts():
    matrix = ARRAY.steering(torch.arange(-90.0, 90, 10))
    solver = td.FISTA(td.MatrixDictionary(matrix)).to(torch.float64)
    torch.testing.assert_close(solver.dictionary.matrix, matrix, check_dtype=False)


def both_kernels(scenes):
    data = torch.stack(scenes)
    return td.estimate(data, ARRAY).angles, td.FISTA(ARRAY)(data).angles


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_kernels_run_in_forked_data_loader_workers():
    expected = both_kernels(list(DATA))
    loader = DataLoader(
        [*DATA, *DATA], 2, num_workers=2, collate_fn=both_kernels, multiprocessing_context="fork"
    )
    batches = list(loader)
    assert len(batches) == 2
    for batch in batches:
        torch.testing.assert_close(tuple(batch), expected)
