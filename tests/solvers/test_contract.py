"""What every estimator promises."""

import math

import numpy as np
import pytest
import torch

import torchdoa as td
from tests.solvers.catalogue import (
    ANGLES,
    ARRAY,
    ESTIMATORS,
    ON_GRID,
    SOLVERS,
    TORCH_ONLY,
    ULA_ONLY,
    assert_same_angles,
    draw,
    each,
    short,
)
from torchdoa.estimates import Estimator


@each(ESTIMATORS)
class TestEveryEstimator:
    @pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
    def test_defaults_find_two_sources_on_a_line(self, kind, dtype):
        found = kind(ARRAY)(draw(batch=6, powers=[1, 2], dtype=dtype))
        assert found.count.tolist() == [2] * 6
        assert (found.angles - torch.tensor(ANGLES)).abs().max() < 1
        assert (found.powers / torch.tensor([1, 2]) - 1).abs().max() < 0.15
        assert found.angles.dtype == found.powers.dtype == found.spectrum.dtype == dtype.to_real()

    def test_defaults_find_two_sources_on_a_circle(self, kind):
        array, angles = td.UCA(8), [40.3, 200.6]
        if kind in ULA_ONLY:
            with pytest.raises(ValueError, match="ULA"):
                kind(array)
            return
        found = kind(array)(draw(array, angles, batch=4, snapshots=200))
        assert found.count.tolist() == [2] * 4
        assert (found.angles - torch.tensor(angles)).abs().max() < 1

    def test_batch_axes_and_each_sample_alone(self, kind):
        data, solver = draw(snr_db=torch.tensor([[30, 10], [5, 20]]), snapshots=20), kind(ARRAY)
        found, points = solver(data, 2), len(solver.dictionary.grid)
        assert found.angles.shape == found.powers.shape == (2, 2, 2)
        assert found.count.shape == (2, 2)
        assert found.spectrum.shape == (2, 2, points)
        assert found.grid.shape == (points,)
        assert found.coefficients.shape[:3] == (2, 2, points)
        assert found.elevations is None
        alone = solver(data[1, 0], 2)
        torch.testing.assert_close(alone.angles, found.angles[1, 0], atol=1e-5, rtol=0)
        if kind in SOLVERS:
            assert alone.iterations == found.iterations[1, 0]

    @pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
    def test_scale_changes_the_powers_alone(self, kind, dtype):
        scales = torch.tensor([1, 1e-8, 1e8])
        found = kind(ARRAY)(draw(dtype=dtype) * scales[:, None, None])
        assert (found.angles - found.angles[0]).abs().max() < 0.02
        assert (found.powers / scales[:, None] ** 2 / found.powers[0] - 1).abs().max() < 1e-2

    def test_a_covariance_stands_for_its_snapshots(self, kind):
        data, solver = draw(), kind(ARRAY)
        matrix = (data @ data.mH / 100).numpy()
        assert_same_angles(solver(td.Covariance(matrix, 100)), solver(data), 1e-3)
        assert_same_angles(solver(td.Covariance(matrix), 2), solver(data, 2), 0.3)

    def test_zero_data_has_no_sources(self, kind):
        found = kind(ARRAY)(torch.stack([torch.zeros_like(draw()), draw()]))
        assert found.count.tolist() == [0, 2]
        assert found.angles[0].isnan().all()
        assert not found.spectrum[0].any()

    def test_empty_batch(self, kind):
        found = kind(ARRAY)(draw(batch=0), 2)
        assert found.angles.shape == (0, 2)
        assert found.count.shape == (0,)

    def test_odd_memory_layouts(self, kind):
        data, solver = draw(snapshots=12), kind(ARRAY)
        frozen = data.numpy().copy()
        frozen.flags.writeable = False
        views = [
            data.T.contiguous().T,
            data.repeat_interleave(2, dim=1)[:, ::2],
            data.conj().resolve_conj().conj(),
            data.numpy().astype(">c16"),
            data.numpy()[::-1].copy()[::-1],
            frozen,
        ]
        expected = solver(data, 2)
        for view in views:
            assert_same_angles(solver(view, 2), expected, 1e-5)
        np.testing.assert_array_equal(frozen, data)

    def test_two_sensors(self, kind):
        found = kind(td.ULA(2))(draw(td.ULA(2), [20], snr_db=30), 1)
        assert found.angles.tolist() == pytest.approx([20], abs=1)

    def test_a_dead_sensor(self, kind):
        data = draw()
        data[3] = 0
        assert kind(ARRAY)(data).angles.tolist() == pytest.approx(ANGLES, abs=1)

    def test_duplicate_and_unordered_grid_points(self, kind):
        grid = np.random.default_rng(0).permutation([*range(-90, 91), -20, 30, 30, 31])
        model = type(kind(ARRAY).dictionary)(ARRAY, grid)
        assert kind(model)(draw()).angles.tolist() == pytest.approx(ANGLES, abs=1)

    def test_real_and_integer_snapshots_warn(self, kind):
        samples = (1000 * draw(angles=[25]).real).numpy().astype(np.int16)
        with pytest.warns(UserWarning, match="real-valued"):
            found = kind(ARRAY)(samples, 2)
        assert found.angles.tolist() == pytest.approx([-25, 25], abs=1)

    @pytest.mark.parametrize(
        ("arguments", "cause"),
        [
            ([draw().index_fill(1, torch.tensor(3), math.nan)], "NaN"),
            ([draw(snapshots=4).index_fill(0, torch.tensor(3), math.inf)], "infinite"),
            ([draw().T], "transposed"),
            ([draw()[:7]], "7 sensors"),
            ([draw()[:, :0]], "empty"),
            ([draw().to("meta")], "is on meta"),
            ([draw(), 8], "at most 7"),
            ([draw(), -1], "num_sources"),
        ],
    )
    def test_bad_input_is_named(self, kind, arguments, cause):
        with pytest.raises(ValueError, match=cause):
            kind(ARRAY)(*arguments)


@each([*SOLVERS, *TORCH_ONLY])
class TestEverySolver:
    def test_one_snapshot_as_a_vector(self, kind):
        found = kind(td.ULA(16))(draw(td.ULA(16), [12.3], snapshots=1, snr_db=30)[:, 0], 1)
        assert found.angles.tolist() == pytest.approx([12.3], abs=0.5)

    def test_a_narrow_grid(self, kind):
        model = type(kind(ARRAY).dictionary)(td.ULA(10), np.arange(0, 40.1, 0.5))
        found = kind(model)(draw(td.ULA(10), [10, 30], batch=8), 2)
        assert (found.angles - torch.tensor([10, 30])).abs().max() < 1

    def test_zero_tolerance_runs_exactly_the_iterations(self, kind):
        assert short(kind)(draw(batch=2)).iterations.tolist() == [4, 4]

    def test_trace_ends_at_the_result(self, kind):
        found = short(kind)(draw(batch=2), trace=True)
        assert found.trace.objective.shape == (2, 4)
        torch.testing.assert_close(found.trace.objective[:, -1], found.objective)
        torch.testing.assert_close(found.trace.spectrum[:, -1], found.spectrum)

    @pytest.mark.parametrize(
        "setting",
        [{"lam": -1}, {"lam": math.nan}, {"iterations": 0}, {"tol": math.inf}, {"backend": "gpu"}],
    )
    def test_bad_settings_are_named(self, kind, setting):
        with pytest.raises(ValueError, match=next(iter(setting))):
            kind(ARRAY, **setting)


@each(SOLVERS)
class TestEverySolverWithAKernel:
    @pytest.mark.parametrize("snapshots", [8, 100])
    def test_dead_sensors_are_left_out_of_their_own_samples(self, kind, snapshots):
        data, kept = draw(batch=4, snapshots=snapshots), [0, 1, 2, 4, 5, 6, 7]
        data[1:3, 3] = 0
        solver = kind(ARRAY)
        found = solver(data)
        assert found.coefficients.shape[0] == 4
        model = type(solver.dictionary)(td.Array(ARRAY.positions[kept]), found.grid)
        for sample, expected in [(2, kind(model)(data[2, kept])), (3, solver(data[3]))]:
            assert found.count[sample] == expected.count
            torch.testing.assert_close(found.powers[sample, : expected.count], expected.powers)

    def test_a_hard_sample_in_single_precision_ignores_its_batch(self, kind):
        data = draw(angles=[-20, 13, 25], snapshots=20, snr_db=5, batch=6, dtype=torch.complex64)
        solver = kind(ARRAY)
        alone = torch.stack([solver(sample, 3).angles for sample in data])
        torch.testing.assert_close(alone, solver(data, 3).angles, atol=0.02, rtol=0, equal_nan=True)

    def test_a_run_says_whether_it_converged(self, kind):
        assert kind(ARRAY)(draw()).converged
        assert not kind(ARRAY, iterations=1)(draw()).converged

    @pytest.mark.parametrize("learnable", [False, True])
    @pytest.mark.parametrize("snapshots", [3, 30])
    def test_fused_and_torch_paths_agree(self, kind, learnable, snapshots):
        data, results = draw(batch=3, snapshots=snapshots), []
        for backend in ("fused", "torch"):
            solver = short(kind, iterations=12, learnable=learnable, backend=backend)
            generator = torch.Generator().manual_seed(0)
            with torch.no_grad():
                for parameter in solver.parameters():
                    parameter.uniform_(-0.2, 0.1, generator=generator)
                results.append(solver(data, 2))
        fused, plain = results
        assert fused.count.all()
        assert_same_angles(fused, plain, 1e-4)
        torch.testing.assert_close(fused.spectrum, plain.spectrum, atol=1e-5, rtol=1e-4)
        torch.testing.assert_close(fused.objective, plain.objective, atol=0, rtol=1e-6)

    def test_fused_back_end_refuses_a_gradient(self, kind):
        with pytest.raises(ValueError, match="no gradients"):
            kind(ARRAY, backend="fused")(draw().requires_grad_())

    def test_a_huge_lambda_leaves_no_source(self, kind):
        assert kind(ARRAY, lam=1e12)(draw()).count == 0


@each(ON_GRID)
def test_spectrum_is_exactly_zero_off_the_support(kind):
    found = kind(ARRAY)(draw())
    far = (found.grid[:, None] - torch.tensor(ANGLES)).abs().amin(1) > 8
    assert not found.spectrum[far].any()
    assert found.spectrum.any()


@each([td.FISTA, td.SlidingFrankWolfe, td.SlidingL0, td.MUSIC])
def test_reusing_the_buffer_never_corrupts_the_coefficients(kind):
    small, large = draw().numpy(), draw(snapshots=10_000).numpy()
    expected, kept, lost = (kind(ARRAY)(data) for data in (small.copy(), small, large))
    assert kind(ARRAY)(large).coefficients.shape[1] == 10_000
    small[:], large[:] = draw(seed=1), draw(snapshots=10_000, seed=1)
    torch.testing.assert_close(kept.coefficients, expected.coefficients)
    with pytest.raises(ValueError, match="overwritten"):
        print(lost.coefficients)


def test_chunks_join_up(monkeypatch):
    data = draw(angles=torch.tensor([ANGLES, [0, 0], [-50, 10]] * 2))
    whole = td.FISTA(ARRAY)(data)
    monkeypatch.setattr("torchdoa.estimates._estimator._CHUNK", 1)
    pieces = td.FISTA(ARRAY)(data)
    assert pieces.count.tolist() == [2, 1, 2] * 2
    assert_same_angles(pieces, whole, 1e-6)
    torch.testing.assert_close(pieces.coefficients, whole.coefficients)


def test_every_estimator_is_held_to_the_contract():
    exported = [getattr(td, name) for name in td.__all__]
    kinds = {k for k in exported if isinstance(k, type) and issubclass(k, Estimator)} - {td.Solver}
    assert {k.__name__ for k in kinds} == {k.__name__ for k in [*ESTIMATORS, *TORCH_ONLY]}
