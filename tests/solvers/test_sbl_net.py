"""The parts of SBLNet against closed forms, and the network as an ordinary module."""

import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdoa as td
from tests.solvers.catalogue import ANGLES, ARRAY, assert_same_angles, draw
from torchdoa.dictionaries import check_data
from torchdoa.solvers import Mesh
from torchdoa.solvers.sbl_net._conditioning import moments
from torchdoa.solvers.sbl_net._proposal import _shares
from torchdoa.solvers.sbl_net._scans import Scanner
from torchdoa.solvers.sbl_net._source_layer import _newton, _responses

close = torch.testing.assert_close


def phase_gaps(array, first, second):
    """The root-mean-square phase between directions, from the responses' own phases."""
    phases = [
        2 * math.pi * td.arrays.unit_vectors(*places.T) @ array.coordinates.T
        for places in (first, second)
    ]
    return (phases[0][:, None] - phases[1]).std(2, correction=0)


class TestMesh:
    @pytest.mark.parametrize(
        ("array", "elevations", "reach"),
        [
            (td.ULA(8), None, 0.115),
            (td.NestedArray(3, 3), None, 0.115),
            (td.UCA(7), None, 0.115),
            (td.URA(4, 4), "auto", 0.36),
            (td.Array(np.random.default_rng(0).uniform(-0.6, 0.6, (9, 3))), "auto", 0.4),
        ],
    )
    def test_every_direction_has_a_point_nearby(self, array, elevations, reach):
        dictionary = td.SteeringDictionary(array, elevations=elevations)
        axes = [dictionary.grid] + ([] if elevations is None else [dictionary.elevations])
        mesh, grid = Mesh(dictionary), torch.stack(axes, 1)
        gaps = phase_gaps(array, grid, mesh.places)
        assert gaps.amin(1).max() < reach
        close(torch.cdist(mesh.embedded(grid), mesh.embedded(mesh.places)), gaps, atol=1e-5, rtol=0)

    def test_the_step_of_the_grid_changes_nothing(self):
        fine, coarse = (np.linspace(-90, 90, size) for size in (1801, 7))
        found = [td.pretrained(ARRAY, grid=grid)(draw(batch=3)) for grid in (fine, coarse)]
        assert_same_angles(*found, 1e-9)

    def test_sectors_are_searched_alone(self):
        grid = np.r_[-40:-9, 20:51]
        places = Mesh(td.SteeringDictionary(ARRAY, grid)).places[:, 0]
        assert ((places > -40) & (places < -10) | (places > 20) & (places < 50)).all()
        assert td.pretrained(ARRAY, grid=grid)(draw()).angles.tolist() == pytest.approx(
            ANGLES, abs=0.3
        )

    @pytest.mark.parametrize(
        ("array", "grid", "angle", "edge"),
        [
            (td.UCA(8), np.r_[300:360, 0:61], 70, 60),
            (td.UCA(8), np.r_[150:180, -180:-150], 140, 150),
            (ARRAY, np.r_[330:360, 0:31], 34, 30),
            (ARRAY, np.r_[-60:-29, 30:61], -26, -30),
        ],
    )
    def test_no_angle_leaves_its_sector(self, array, grid, angle, edge):
        found = td.pretrained(array, grid=grid)(draw(array, [angle]), 1)
        assert found.angles.item() == pytest.approx(edge, abs=1e-3)

    def test_no_elevation_leaves_its_band(self):
        array = td.URA(4, 4)
        network = td.pretrained(array, elevations=np.r_[0:11, 60:71])
        found = network(draw(array, [40.0], elevations=[55.0]), 1)
        assert found.elevations.item() == pytest.approx(60, abs=1e-3)

    def test_a_sector_across_north(self):
        array, grid = td.UCA(8), np.r_[300:360, 0:61]
        found = td.pretrained(array, grid=grid)(draw(array, [20.0, 330.0]))
        assert sorted((found.angles % 360).tolist()) == pytest.approx([20, 330], abs=0.5)

    @given(st.floats(-0.4, 0.4), st.floats(-89.99, 89.99))
    def test_a_turn_never_covers_more_than_it_was_asked(self, distance, angle):
        mesh, start = Mesh(td.SteeringDictionary(ARRAY)), torch.tensor([[angle]]).double()
        rate = mesh.fastest * start.deg2rad().cos()
        end = start + mesh.degrees(torch.tensor(distance), rate)
        assert phase_gaps(ARRAY, start, end) <= abs(distance) + 1e-7

    def test_memory_is_linear_in_the_grid(self):
        def entries(aperture):
            mesh = Mesh(td.SteeringDictionary(td.Array([0, 0.5, 1.2, aperture])))
            return sum(table.numel() for table in mesh.buffers()) / len(mesh)

        assert entries(400) <= entries(4) < 40


@pytest.mark.parametrize("table", [2**22, 0])
def test_scans_are_the_plain_sums(table, monkeypatch):
    monkeypatch.setattr("torchdoa.solvers.sbl_net._scans._TABLE", table)
    generator = torch.Generator().manual_seed(0)
    responses, root = (
        torch.randn(s, dtype=torch.complex128, generator=generator) for s in [(5, 11), (3, 5, 5)]
    )
    scanner, unit = Scanner(responses), responses / responses.norm(dim=0)
    powers = torch.rand(11, 3, dtype=torch.float64, generator=generator)
    assert (scanner.table is None) == (table == 0)
    close(scanner.summed(powers), torch.einsum("mn,nb,kn->bmk", unit, powers + 0j, unit.conj()))
    close(scanner.forms(root @ root.mH), (root.mH @ unit).abs().square().sum(1).T)


def test_a_hump_of_two_sources_gives_two_candidates():
    mesh, intensity = Mesh(td.SteeringDictionary(ARRAY)), torch.full((1, 65), 1e-6)
    intensity[0, 30:34], intensity[0, 50] = torch.tensor([0.45, 0.6, 0.55, 0.4]), 0.3
    points, taken = _shares(intensity, mesh.neighbours, 4)
    assert taken.sum(2)[0].tolist() == pytest.approx([1, 1, 0.3, 0], abs=0.01)
    assert points[0, 2, 0] == 50


def test_newtons_step_follows_the_gradient_of_the_likelihood():
    """Under a strong prior the step is the gradient over that prior, which autograd can check."""
    network, told = td.pretrained(ARRAY).double(), torch.tensor([0])
    evidence, path, _ = network.unrolled(draw(snr_db=0), told)
    fit, state = path[-1].fit, path[-2]
    places, powers = state.places.clone().requires_grad_(), state.powers.exp() * state.kept
    vectors, _, rates = _responses(places, evidence)
    signal = (vectors[..., :8] * powers[:, None]) @ vectors[..., :8].mH
    model = fit.inverse.inverse() + signal - signal.detach()
    cost = model.logdet().real + torch.linalg.solve(model, evidence.covariance)[0].trace().real
    (slope,) = torch.autograd.grad(-100 * cost, places)
    newton = _newton(vectors, powers, fit, torch.full((1, 8, 2), 4.0).double(), evidence)
    prior = math.exp(12) / 0.3**2
    close(newton.move * prior, slope / rates.deg2rad(), rtol=0.01, atol=1e-3)
    assert slope.abs().max() > 0.003


class TestConditioning:
    def found(self, data):
        return moments(check_data(data, 8)[0])

    def test_gaussian_snapshots_pass_unchanged(self):
        data = draw(batch=20, snapshots=200)
        found = self.found(data)
        close(found.covariance * found.unit[:, None, None], data @ data.mH / 200)
        assert not found.mean.any()
        assert not found.persistence.any()

    def test_one_huge_snapshot_hardly_counts(self):
        data = draw(snapshots=200, batch=1)
        spoiled = data.clone()
        spoiled[..., 7] = 1e3 * draw(angles=[], snapshots=1, snr_db=0, batch=1)[..., 0]
        assert (self.found(spoiled).covariance - self.found(data).covariance).norm() < 0.02

    def test_padding_is_no_snapshot(self):
        data = draw(snapshots=60, batch=1)
        padded, plain = self.found(nn.functional.pad(data, (0, 140))), self.found(data)
        close(padded.covariance, plain.covariance)
        assert padded.snapshots == plain.snapshots == 60

    def test_persistence_is_that_of_the_filter(self):
        data = draw(snapshots=4000, batch=1, faults=td.Faults(oversampling=4))
        assert self.found(data).persistence.item() == pytest.approx(np.sinc(1 / 4) ** 2, abs=0.02)


class TestAsAModule:
    def test_the_weights_fit_any_array_and_grid(self):
        shapes = [
            {name: p.shape for name, p in td.SBLNet(model).named_parameters()}
            for model in (td.ULA(3), td.SteeringDictionary(td.URA(3, 4), elevations="auto"))
        ]
        assert shapes[0] == shapes[1]

    def test_gradients_in_the_data_and_the_geometry(self):
        data = draw(td.ULA(4), [-20.0, 25.0], snapshots=20, snr_db=10).requires_grad_()
        positions = nn.Parameter(0.5 * torch.arange(4).double())
        network = td.pretrained(td.Array(positions))

        def outputs(data, positions):
            found = torch.func.functional_call(
                network, {"dictionary.array.positions": positions}, data
            )
            return found.angles, found.powers, found.standard_errors, found.probabilities

        assert positions.requires_grad
        assert torch.autograd.gradcheck(outputs, (data, positions), atol=1e-4, fast_mode=True)

    def test_silent_samples_give_finite_gradients(self):
        network = td.pretrained(ARRAY).requires_grad_()
        network(torch.stack([draw(), 0 * draw()]), 2).angles.nansum().backward()
        assert all(p.grad.isfinite().all() for p in network.parameters() if p.grad is not None)

    def test_nothing_is_read_on_another_device(self):
        found = copy.deepcopy(td.pretrained(ARRAY)).to("meta")(draw(batch=3).to("meta"))
        assert found.angles.shape == found.probabilities.shape == (3, 7)

    def test_the_trace_falls_to_the_result(self):
        found = td.pretrained(ARRAY)(draw(batch=2), trace=True)
        assert found.trace.objective.shape == (2, 10)
        close(found.trace.spectrum[:, -1], found.spectrum)
        covariance = (lambda y: y @ y.mH / 100)(draw(batch=2))
        least = covariance.logdet().real + 8
        assert (found.trace.objective[:, 0] > found.objective).all()
        assert ((found.objective > least) & (found.objective < least + 1)).all()

    def test_it_is_saved_whole(self, tmp_path):
        array = td.URA(3, 3)
        network = td.pretrained(array, elevations="auto", false_alarm=0.05, max_sources=3)
        td.save(network, tmp_path / "net.pt")
        loaded, data = td.load(tmp_path / "net.pt"), draw(array, [40.0], elevations=[30.0])
        assert loaded.settings() == network.settings()
        close(loaded(data).elevations, network(data).elevations)

    @pytest.mark.slow
    def test_one_graph(self):
        network, data = td.pretrained(ARRAY), draw(batch=3)
        found = torch.compile(network, fullgraph=True, backend="eager")(data)
        assert found.count.tolist() == [2] * 3
        close(found.angles[:, :2], network(data).angles, atol=1e-4, rtol=0)

    @pytest.mark.slow
    @pytest.mark.parametrize("suffix", ["pt2", "onnx"])
    def test_export_with_the_count(self, suffix, tmp_path):
        array, path = td.ULA(4), tmp_path / f"net.{suffix}"
        network = td.pretrained(array)
        scenes = [
            draw(array, angles, snapshots=20, dtype=torch.complex64)
            for angles in ([], [10.0], [-30.0, 25.0])
        ]
        data = torch.stack(scenes)
        td.export(network, path, snapshots=20)
        if suffix == "pt2":
            outputs = torch.export.load(path).module()(torch.view_as_real(data))
        else:
            session = pytest.importorskip("onnxruntime").InferenceSession(path)
            outputs = map(
                torch.tensor, session.run(None, {"data": torch.view_as_real(data).numpy()})
            )
        (angles, _, count, *each, reliable), expected = outputs, network(data)
        assert count.tolist() == expected.count.tolist() == [0, 1, 2]
        assert reliable.tolist() == expected.reliable.tolist()
        wanted = expected.angles, expected.powers, expected.standard_errors, expected.probabilities
        for mine, theirs in zip((angles, *each), wanted, strict=True):
            close(mine[:, :2], theirs, atol=1e-3, rtol=1e-2, equal_nan=True)

    @pytest.mark.slow
    def test_onnx_keeps_the_error_bars_in_clutter(self, tmp_path):
        """ONNX takes constants in single precision, and so can lose one that guards a quotient."""
        array, path = td.ULA(16), tmp_path / "net.onnx"
        network, cloud = td.pretrained(array, max_sources=3), np.linspace(-25, 25, 30)
        scene = {"snapshots": 1, "snr_db": 10, "batch": 4, "seed": 0, "dtype": torch.complex64}
        data = torch.cat([td.simulate(array, angles, **scene).data for angles in ([10.0], cloud)])
        td.export(network, path, snapshots=1)
        session = pytest.importorskip("onnxruntime").InferenceSession(path)
        *_, errors, _, reliable = session.run(None, {"data": torch.view_as_real(data).numpy()})
        expected = network(data)
        width, wanted = expected.angles.shape[1], expected.standard_errors
        close(torch.tensor(errors[:, :width]), wanted, atol=1e-3, rtol=1e-2, equal_nan=True)
        assert reliable.tolist() == expected.reliable.tolist()

    def test_other_networks_are_exported_with_a_count(self, tmp_path):
        with pytest.raises(ValueError, match="give num_sources"):
            td.export(td.FISTA(ARRAY, learnable=True), tmp_path / "net.pt2", snapshots=8)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: td.SBLNet(td.CovarianceDictionary(ARRAY)), "SteeringDictionary"),
        (lambda: td.SBLNet(td.SteeringDictionary(ARRAY, ranges="auto")), "far sources"),
        (lambda: td.SBLNet(ARRAY, iterations=3), "iterations"),
        (lambda: td.SBLNet(ARRAY, false_alarm=0), "false_alarm"),
        (lambda: td.SBLNet(ARRAY, max_sources=8), "max_sources"),
        (lambda: td.SBLNet(ARRAY)(draw(), lam=1), "neither lam nor init"),
        (lambda: td.pretrained(ARRAY, weights="best"), "any-array-1"),
        (lambda: td.pretrained("ula:8"), "array"),
        (lambda: td.Wideband(ARRAY, 8000, (300, 3000), speed=343, solver=td.SBLNet), "narrowband"),
    ],
)
def test_refusals_name_their_cause(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()
