"""The figures put the numbers where they belong."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx  # noqa: PT013

import torchdoa as td

pytestmark = pytest.mark.filterwarnings("error")

ARRAY = td.ULA(8)
DATA = td.simulate(ARRAY, [-20, 30], snapshots=50, snr_db=20, seed=0).data


def drawn(ax):
    """Render the figure, since Matplotlib finds most faults only then."""
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


@pytest.mark.parametrize("polar", [False, True])
def test_a_smooth_spectrum(polar):
    estimate = td.Capon(ARRAY)(DATA, 2)
    ax = drawn(td.plots.spectrum(estimate, [-20, 30], polar=polar, dynamic_range_db=60))
    marks, curve = ax.lines
    unit = np.pi / 180 if polar else 1
    assert marks.get_xdata() == approx(unit * estimate.angles.numpy())
    decibels = 10 * (estimate.spectrum / estimate.spectrum.max()).log10()
    assert curve.get_ydata() == approx(decibels.numpy(), abs=1e-4)
    assert [line[0, 0] / unit for line in ax.collections[0].get_segments()] == approx([-20, 30])


def test_a_sparse_spectrum_is_stems_and_labels_stay_text():
    estimate = td.OMP(ARRAY)(DATA, 2)
    ax = td.plots.spectrum(td.Bartlett(ARRAY)(DATA), label=r"$\broken$")
    drawn(td.plots.spectrum(estimate, label="OMP", ax=ax))
    stems = [line[0, 0] for line in ax.collections[0].get_segments()]
    assert stems == estimate.grid[estimate.spectrum > 0].tolist()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"$\broken$", "OMP"]


def test_an_estimate_without_sources():
    ax = drawn(td.plots.spectrum(td.Bartlett(ARRAY)(0 * DATA)))
    assert len(ax.lines[0].get_xdata()) == 0


def test_the_sky_map_is_brightest_at_the_source():
    array = td.URA(3, 3)
    solver = td.Bartlett(td.SteeringDictionary(array, elevations="auto"))
    ax = drawn(td.plots.sky_map(solver(array.steering([120.0], [60.0]), 1), [120], [60]))
    mesh = ax.collections[0]
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    centre = mesh.get_coordinates()[row : row + 2, column : column + 2].mean((0, 1))
    for place in (centre.data, *(line.get_xydata()[0] for line in ax.lines)):
        assert place == approx([np.radians(120), 30], abs=0.05)


def test_layouts_are_to_scale():
    ax = drawn(td.plots.array_layout(td.NestedArray(2, 2)))
    assert ax.lines[0].get_xdata().tolist() == [0, 0.5, 1, 2.5]
    assert (ax.get_xlabel(), ax.get_aspect()) == ("y (wavelengths)", 1)
    wall = td.plots.array_layout(td.Array([[0, 0, 0], [0, 2, 0], [0, 0, 4]], wavelength=2))
    assert wall.lines[0].get_xydata().tolist() == [[0, 0], [1, 0], [0, 2]]


def test_convergence():
    estimate = td.ISTA(ARRAY, iterations=10, tol=0)(DATA, trace=True)
    ax = drawn(td.plots.convergence(estimate, optimum=1.0))
    assert ax.lines[0].get_ydata() == approx(estimate.trace.objective.numpy() - 1)
    assert ax.get_yscale() == "log"


def test_bearing_time_leaves_out_missing_sources():
    angles, powers = [[10, 20], [11, np.nan]], [[1, 0.1], [1, np.nan]]
    dots = drawn(td.plots.bearing_time(angles, [0, 0.5], powers=powers)).collections[0]
    assert dots.get_offsets().tolist() == [[0, 10], [0, 20], [0.5, 11]]
    assert dots.get_array().tolist() == approx([0, -10, 0])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda one: td.plots.spectrum(td.Bartlett(ARRAY)(DATA.expand(2, -1, -1))), "2 samples"),
        (lambda one: td.plots.spectrum(one, polar=True, ax=Figure().add_subplot()), "polar"),
        (lambda one: td.plots.sky_map(one), "needs elevations"),
        (lambda one: td.plots.convergence(one), "trace=True"),
        (lambda one: td.plots.bearing_time(one.angles), r"\(T, K\)"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(td.Bartlett(ARRAY)(DATA))
