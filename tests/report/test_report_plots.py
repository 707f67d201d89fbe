"""What the plot functions draw, against `Solution` and quadrature."""

import meshio
import numpy as np
import pytest
from conftest import UNCHECKED
from matplotlib.figure import Figure
from scipy.integrate import trapezoid
from scipy.stats import truncnorm

import femcache
from femcache import InputError, report

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")

ROUGH = UNCHECKED | {"solver.tolerance": 1e-2, "output.snapshots": 5}


@pytest.fixture
def axes():
    return Figure().subplots()


@pytest.fixture(scope="module", params=[False, True], ids=["hexahedra", "tetrahedra"])
def box(request):
    cells = {"states.storage.cells": 16, "states.popularity.cells": 8, "states.channel.cells": 6}
    graded = {"states.storage.grading.at": [0.3], "mesh.simplices": request.param}
    cells |= {"solver.degree": 1}  # the tests interpolate linearly between the points
    return femcache.solve("udcn-3d", overrides=ROUGH | cells | graded)


@pytest.fixture(scope="module")
def piled():
    return femcache.solve("fran-1d", overrides=UNCHECKED | {"states.storage.cells": 128})


def pixels(axes):
    """The coordinates across and up, and the values, of a plot's image."""
    (image,) = axes.images
    left, right, bottom, top = image.get_extent()
    values = np.ma.filled(image.get_array(), np.nan)
    assert image.origin == "lower"
    across, up = np.linspace(left, right, values.shape[1]), np.linspace(bottom, top, len(values))
    return across, up[:, None], values


def test_a_means_band_is_its_estimated_error_and_holds_a_finer_solve(axes):
    keys = {"states.storage.cells": 32, "solver.check_stability": False}
    solution = femcache.solve("lq-1d", overrides=keys)
    report.plot_aggregate(axes, solution, "control")
    (band,), ((times, means),) = axes.collections, (line.get_data() for line in axes.lines)
    corners = band.get_paths()[0].vertices
    widths = np.abs(corners[:, 1] - np.interp(corners[:, 0], times, means))
    assert widths == pytest.approx(widths[0])
    assert (
        widths[0] / np.ptp(solution.model.control_range()) <= solution.summary["aggregates_error"]
    )
    finer = femcache.solve("lq-1d", overrides=UNCHECKED).aggregates(times)["control"]
    assert widths[0] / 5 < np.abs(finer - means).max() < widths[0]


def test_without_an_estimate_there_is_no_band(piled, axes):
    report.plot_aggregate(axes, piled, "control")
    assert not axes.collections


def test_an_evolution_shows_the_slice_asked_for(box, axes):
    report.plot_evolution(axes, box, "value", channel=0.6, popularity=0.7)
    time, storage, values = pixels(axes)
    layers = np.unique(box.points[:, 2])
    for column in (0, 100, 300, -1):
        exact = box.value(time[column], storage=layers, channel=0.6, popularity=0.7)
        assert values[:, column] == pytest.approx(np.interp(storage[:, 0], layers, exact))
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time", "storage")
    assert axes.get_title() == "channel = 0.6, popularity = 0.7"


def test_profiles_are_cut_at_the_populations_mean(box, axes):
    report.plot_profiles(axes, box, "control", times=[0.1, 0.6])
    # The exact means revert from their starts, here averaged over the run.
    decay = 1 - np.exp(-1)
    held = {"channel": 1 - 0.1 * decay, "popularity": 0.5 - 0.2 * decay}
    for line, time in zip(axes.lines, [0.1, 0.6], strict=True):
        storage, control = line.get_data()
        assert control == pytest.approx(box.control(time, storage=storage, **held), abs=0.01)


@pytest.mark.parametrize("axis", ["channel", "popularity"])
def test_a_density_plane_is_a_joint_marginal(box, axes, axis):
    report.plot_plane(axes, box, "density", axis, 0.5)
    storage, other, density = pixels(axes)

    def mean(weight):
        return trapezoid(trapezoid(weight * density, storage), other[:, 0])

    assert mean(1) == pytest.approx(1, abs=0.01)
    assert mean(storage) == pytest.approx(box.mean("storage", 0.5), rel=0.02)
    assert mean(other) == pytest.approx(box.mean(axis, 0.5), rel=0.02)


def test_a_pile_at_the_wall_does_not_set_the_scale(piled):
    colours, curves = Figure().subplots(1, 2)
    report.plot_evolution(colours, piled)
    report.plot_profiles(curves, piled)
    density = piled.field("density")
    pile, inner = density.max(), density[:, piled.points[:, 0] < 0.9].max()
    assert pile > 8 * inner
    assert 0.5 * inner < colours.images[0].norm.vmax < 2 * inner
    assert colours.images[0].colorbar.extend == "max"
    _, storage, shown = pixels(colours)
    assert shown[storage[:, 0] > 0.991, -1] == pytest.approx(density[-1, -1])
    assert inner < curves.get_ylim()[1] < 2 * inner
    assert (
        f"{max(line.get_ydata().max() for line in curves.lines):.3g} at a wall"
        in curves.get_title()
    )


def test_the_share_at_the_walls(piled, axes):
    report.plot_walls(axes, piled)
    empty, full = (line.get_ydata() for line in axes.lines)
    assert empty[0] == pytest.approx(100 * truncnorm(-3, 7, 0.3, 0.1).cdf(0.02), rel=0.1)
    # By the horizon the nodes that fill up have all arrived.
    storage = np.linspace(0.6, 1, 4001)
    assert full[-1] == pytest.approx(
        100 * trapezoid(piled.density(1, storage=storage), storage), 0.01
    )


def test_the_share_at_the_walls_is_integrated_at_the_elements_degree(axes):
    # The trapezoid rule would give the wall's own point half as much again, at degree 2.
    keys = {"solver.method": "galerkin", "solver.degree": 2, "states.storage.cells": 16}
    keys |= {"states.storage.initial": {"mean": 1.0, "std": 1e3}, "time.horizon": 0.01}
    report.plot_walls(axes, femcache.solve("udcn-1d", overrides=UNCHECKED | keys))
    assert axes.lines[1].get_ydata()[0] == pytest.approx(100 / 16 / 6, rel=1e-4)


def test_quantiles_stay_in_range_and_show_the_split(piled, axes):
    report.plot_aggregate(axes, piled, "storage")
    mean, *lines = (line.get_ydata() for line in axes.lines)
    shares = np.linspace(0.05, 0.95, 10)
    assert np.array(lines)[:, 0] == pytest.approx(truncnorm(-3, 7, 0.3, 0.1).ppf(shares), abs=1e-3)
    assert np.min(lines) >= 0 and np.max(lines) <= 1
    # At the horizon the mean lies where no node is, and that band is all but white.
    final = np.array(lines)[:, -1]
    gap = np.searchsorted(final, mean[-1]) - 1
    assert final[gap] < 0.4 and final[gap + 1] > 0.9
    shades = axes.collections[0].to_rgba(axes.collections[0].get_array()[:, -1])[:, 0]
    assert shades[gap] > 0.95 and np.delete(shades, gap).max() < 0.9


@pytest.mark.parametrize("field", ["density", "control", "value"])
def test_maps_at_different_times_share_their_colours(box, field):
    own = Figure().subplots(1, 2)
    for axes, time in zip(own, (0.0, 0.9), strict=True):
        report.plot_plane(axes, box, field, "popularity", time)
    for row in (own, box.plot(f"{field}-planes").panels[:3]):
        assert len({axes.images[0].get_clim() for axes in row}) == 1
        assert len({pixels(axes)[2].max() for axes in row}) > 1


def test_curves_follow_the_result(piled):
    left, right = Figure().subplots(1, 2)
    report.plot_aggregate(left, piled, "control")
    assert left.lines[0].get_ydata().mean() == pytest.approx(piled.summary["control_mean"])
    report.plot_convergence(right, piled)
    *levels, tolerance = right.lines
    drawn = np.concatenate([line.get_ydata() for line in levels])
    assert drawn.tolist() == [record["residual"] for record in piled.history]
    assert tolerance.get_ydata()[0] == piled.case.solver.tolerance


def test_nothing_is_drawn_outside_a_mesh_with_a_notch(tmp_path):
    points = np.array([(x, y, 0.0) for x in range(9) for y in range(9)])
    corners = [9 * x + y for x in range(8) for y in range(8) if x < 4 or y < 4]
    cells = np.array([[n, n + side, n + 10] for n in corners for side in (1, 9)])
    used, cells = np.unique(cells, return_inverse=True)
    meshio.Mesh(points[used], [("triangle", cells.reshape(-1, 3))]).write(tmp_path / "notch.vtu")
    with pytest.warns(femcache.FemcacheWarning, match="bounding box"):
        solution = femcache.solve(
            "udcn-2d", overrides=ROUGH | {"mesh.file": str(tmp_path / "notch.vtu")}
        )
    for field, outside in (("value", np.nan), ("density", 0.0)):
        report.plot_plane(axes := Figure().subplots(), solution, field, "popularity", 0.9)
        storage, popularity, values = pixels(axes)
        np.testing.assert_array_equal(values[(storage > 0.6) & (popularity > 0.6)], outside)
        assert np.isfinite(values[(storage < 0.4) | (popularity < 0.4)]).all()


@pytest.mark.parametrize(
    ("plot", "arguments", "state", "message"),
    [
        (report.plot_evolution, ["policy"], {}, "no field"),
        (report.plot_plane, ["value", "channel", 0.5], {}, "'channel' is frozen"),
        (report.plot_profiles, ["value"], {"storage": 0.5}, "twice"),
        (report.plot_profiles, ["value", "storage", [2.0]], {}, "outside"),
        (report.plot_profiles, ["value", "storage", [np.nan]], {}, "outside"),
        (report.plot_profiles, ["value", "storage", []], {}, "at least one"),
        (report.plot_aggregate, ["storge"], {}, "Did you mean 'storage'"),
        (report.plot_convergence, ["mass"], {}, "residual, cost"),
    ],
)
def test_bad_arguments(piled, axes, plot, arguments, state, message):
    with pytest.raises(InputError, match=message):
        plot(axes, piled, *arguments, **state)
