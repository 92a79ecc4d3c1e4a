"""What is drawn, read back from the artists."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure

import models
import underreach_plugin as ur

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import pypolycontain as pp


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.canvas.draw()


def polygons(ax):
    return [path.vertices for path in ax.collections[-1].get_paths()]


def area(points):
    x, y = points.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


@pytest.mark.parametrize(
    ("thing", "size"),
    [
        (ur.Zonotope([5, 5, 5], [[1, 0, 1], [0, 1, 1], [1, 1, 1]]), 12),
        (pp.zonotope(np.tile(np.eye(2), 10)), 400),
        (pp.box(2), 4),
        (pp.unitball(3, "L1"), 2),
        (
            pp.affine_map(
                2 * np.eye(2),
                pp.to_AH_polytope(pp.H_polytope(np.r_[-np.eye(2), [[1, 1]]], np.eye(3)[2])),
            ),
            2,
        ),
        (pp.V_polytope([np.array([[0], [0]]), np.array([[3], [0]]), np.array([[0], [1]])]), 1.5),
    ],
)
def test_sets_have_their_area(ax, thing, size):
    assert ur.plot(thing, ax=ax, color="red", alpha=0.5, label="set") is ax
    assert area(polygons(ax)[0]) == pytest.approx(size)
    assert ax.get_xlim()[1] >= polygons(ax)[0][:, 0].max()
    assert ax.legend().get_texts()[0].get_text() == "set"


def test_half_spaces_are_cut_at_the_limits(ax):
    ax.set(xlim=(0, 4), ylim=(0, 2))
    ur.plot(ur.Polytope.at_least([1, 0, 0], 3), ax=ax)
    assert area(polygons(ax)[0]) == pytest.approx(2)
    ur.plot(ur.Polytope.at_least([1, 0, 0], 1.5), dims=0, ax=ax)
    assert area(polygons(ax)[0]) == pytest.approx(2)
    assert ax.get_xlim() == (0, 4)


def test_points_get_a_marker(ax):
    ur.plot([[1, 2], ur.Zonotope([3, 4])], ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("method", ["under", "over"])
@pytest.mark.parametrize("steps", [20, 4000])
def test_tubes_in_the_plane_stay_on_their_side(ax, method, steps):
    ur.plot(ur.reach(**models.double_integrator(), steps=steps, method=method), ax=ax)
    assert len(polygons(ax)) == steps + 1
    excess = (area(polygons(ax)[-1]) - 7 / 6) * (1 if method == "over" else -1)
    assert 0 < excess < 1e-3


def test_against_time(ax):
    problem = models.double_integrator()
    ur.plot(ur.reach(**problem), dims=1, ax=ax)
    assert polygons(ax)[0].max(axis=0) == pytest.approx([1, 1.5])
    run = ur.verify(**problem, unsafe=ur.Polytope.at_least([0, 1], 1)).counterexample
    ur.plot(run, dims=[1], ax=ax)
    ur.plot(run, ax=ax)
    assert ax.lines[0].get_xydata()[-1] == pytest.approx([1, 1.5])
    assert np.array_equal(ax.lines[1].get_xydata(), run.states)


@pytest.mark.parametrize("options", [{"dims": (0, 2)}, {"dims": (0, 1, 1)}, {"colour": "red"}])
def test_bad_options(ax, options):
    with pytest.raises(ur.ArgumentError, match=r"dims|style"):
        ur.plot([0, 0], ax=ax, **options)
