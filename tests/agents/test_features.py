"""What is done with an agent's result: files, figures, studies, nodes and the knapsack."""

import base64
import json
import zlib
from xml.etree import ElementTree as xml

from mpi4py import MPI  # noqa: F401  DOLFINx needs it first

import meshio
import numpy as np
import pandas as pd
import pytest
import ufl
from agents.restated import restated
from conftest import UNCHECKED
from dolfinx import fem

import femcache
from femcache import InputError
from femcache.games import play
from femcache.models import Agent
from femcache.placement import Knapsack
from femcache.report import write_report
from femcache.results.export import export
from femcache.solver.forms import compile_form

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")


class Shop(Agent):
    """Its names are those that a summary or a file could mistake for its own."""

    def controls(self):
        return {"price": (0.0, 1.0), "order": (-1.0, 1.0)}

    def drift(self, state, control, crowd):
        return {"stock": control.order - (1 - control.price) * state.demand}

    def volatility(self, state):
        return {"stock": 0.2, "demand": 0.2}

    def switches(self, state, control, crowd):
        return {(1, 3): 1.0, (3, 1): 2.0}

    def costs(self, state, control, crowd):
        sales = state.demand * control.price * (1 - control.price + crowd["price"] / 4)
        return {
            "sales": -sales,
            "orders": control.order**2,
            "<gap>": (state.stock - state.season / 4) ** 2,
        }


def shop(**more):
    line = {"range": [0.2, 1], "cells": 6, "initial": {"mean": 0.5, "std": 0.2}}
    season = {"values": [1, 3], "initial": [0.5, 0.5], "label": "$eason"}
    states = {
        **dict.fromkeys(more.pop("axes", ""), line | {"cells": 2}),
        "stock": line,
        "season": season,
        "demand": line,
    }
    keys = UNCHECKED | {"output.snapshots": 9} | more
    return femcache.read_case({"model": Shop(), "time": {"horizon": 0.5}, "states": states}, keys)


@pytest.fixture(scope="module", params=["lattice", "triangles", "four axes"])
def solution(request, tmp_path_factory):
    keys = {"triangles": {"mesh.simplices": True, "solver.degree": 2}, "four axes": {"axes": "ab"}}
    return femcache.solve(shop(**keys.get(request.param, {})), tmp_path_factory.mktemp("shop"))


@pytest.mark.slow
def test_the_fields_have_the_moments_of_the_summary(solution):
    summary, exact = solution.summary, 1 / 3 + np.exp(-1.5) / 6
    assert solution.axes[0] == "season"
    assert solution.marginal("season", 0.5)[1] == pytest.approx([1 - exact, exact], abs=1e-3)
    data = solution.to_xarray().sel(time=0.5)
    for axis in ("season", "stock"):
        assert solution.mean(axis, 0.5) == pytest.approx(summary[f"{axis}_mean_final"])
        assert (data.density * data.weight * data[axis]).sum() == pytest.approx(
            summary[f"{axis}_mean_final"], abs=2e-3
        )
    where = dict(zip(solution.axes, solution.points.T, strict=True))
    assert solution.control(0.0, **where)["order"] == pytest.approx(solution.field("order")[0])


def test_a_function_has_a_component_for_each_mode(solution):
    if len(solution.axes) > 4:
        with pytest.raises(InputError, match="not available for four axes"):
            solution.function("density", 0.5)
        return
    density, order = solution.function("density", 0.5), solution.function("order", 0.0)
    shares = [fem.assemble_scalar(compile_form(density[k] * ufl.dx)) for k in (0, 1)]
    assert shares == pytest.approx(solution.marginal("season", 0.5)[1])
    stock, demand, _ = order.function_space.tabulate_dof_coordinates().T
    wanted = solution.control(0.0, season=3, stock=stock, demand=demand)["order"]
    assert order.x.array[1::2] == pytest.approx(wanted)


def test_paraviews_files_hold_every_field_and_coordinate(solution, tmp_path):
    export(solution, tmp_path, formats=["vtu"], times=[0.0])
    mesh = meshio.read(tmp_path / "vtu" / "fields_0.vtu")
    grid = xml.parse(solution.path / "fields.xdmf").find("Domain/Grid/Grid")

    def read(item):
        shape, kind = (
            tuple(map(int, item.get("Dimensions").split())),
            item.get("NumberType").lower(),
        )
        where = {"count": np.prod(shape), "offset": int(item.get("Seek"))}
        return np.fromfile(solution.path / item.text, f"{kind}64", **where).reshape(shape)

    arrays = {each.get("Name"): read(each[0]) for each in grid.findall("Attribute")}
    wanted = {
        name: solution.field(name)[0]
        for name in ("value", "control.price", "control.order", "density")
    }
    wanted |= dict(zip(solution.axes[:-3], solution.points.T, strict=False))
    for found, points in ((arrays, read(grid.find("Geometry")[0])), (mesh.point_data, mesh.points)):
        assert found.keys() == wanted.keys() and np.array_equal(points, solution.points[:, -3:])
        assert all(np.array_equal(found[name], wanted[name]) for name in wanted)
    assert np.array_equal(read(grid.find("Topology")[0]), mesh.cells[0].data)
    # No cell joins two modes, and the cells of all use every point.
    assert not np.ptp(solution.points[solution.cells, 0], axis=1).any()
    assert len(np.unique(solution.cells)) == len(solution.points)


def test_an_export_has_a_column_and_a_policy_table_for_each_control(solution, tmp_path):
    summary = export(solution, tmp_path, formats=["csv", "policy"])
    rows = pd.read_csv(tmp_path / "fields.csv")
    assert rows["control.order"].to_numpy() == pytest.approx(solution.field("order").ravel())
    for name in ("price", "order"):
        table = json.loads((tmp_path / f"policy-{name}.json").read_text())
        corner = {axis["name"]: axis["knots"][-1] for axis in table["axes"]}
        code = zlib.decompress(base64.b64decode(table["codes"]))[-1]
        found = table["low"] + code / 255 * (table["high"] - table["low"])
        assert found == pytest.approx(solution.control(**corner)[name], abs=0.005)
        assert summary["policies"][name]["error"] == table["error"]


@pytest.mark.slow
def test_the_report_has_a_panel_for_each_mode_and_control(tmp_path):
    solution = femcache.solve(shop(**{"states.demand.value": 0.5}), tmp_path)
    page = write_report(solution)[0].read_text()
    assert "Mean price" in page and "Mean price of storage" not in page and "final season" in page
    for name in ("price", "order"):
        assert (tmp_path / "figures" / f"control-{name}.pdf").exists()
        figure = solution.plot(f"control-{name}")
        assert [axes.get_title() for axes in figure.panels] == [r"\$eason = 1"] * 2 + [
            r"\$eason = 3"
        ] * 2
        assert figure.panels[1].get_ylabel() == name
    (curve, *_) = solution.plot("control-order").panels[3].lines
    assert curve.get_ydata() == pytest.approx(
        solution.control(0, season=3, stock=curve.get_xdata())["order"]
    )


def test_nodes_take_policies_of_several_controls(solution):
    own, idle = (
        play(solution, 500),
        play(solution, 500, policy=lambda *_: {"price": 0.5, "order": 0}),
    )
    assert idle.minus(own).mean > 4 * idle.minus(own).stderr
    assert set(np.unique(own.final.season)) == {1, 3} and "<gap>" in own.parts
    assert play(solution, 500, start=own.final).cost != own.cost
    with pytest.raises(InputError, match=r"'order'\. Give every control"):
        play(solution, policy=lambda *_: {"price": 0.5})


@pytest.mark.slow
def test_the_commands_take_an_agent(cli, tmp_path):
    small = ["freshness", "--set=states.popularity.cells=16", "--json"]
    studies = {
        kind: json.loads(cli("study", kind, *small, *more, "-o", tmp_path / kind).stdout)
        for kind, *more in (
            ("refine",),
            ("anarchy",),
            ("equilibria", "--starts=0"),
            ("sweep", "--vary=model.ageing=1,2"),
        )
    }
    assert all((tmp_path / kind / "study.png").exists() for kind in studies)
    limits = {name: each["extrapolated"] for name, each in studies["refine"]["estimates"].items()}
    assert limits["refresh_mean"] == pytest.approx(0.8254314, abs=3e-4)
    assert studies["anarchy"]["difference"] > 0 and studies["anarchy"]["tolls"]["toll_refresh"] > 0
    assert len(studies["equilibria"]["equilibria"]) == 1
    parts = [row["part_backhaul"] for row in studies["sweep"]["rows"]]
    assert parts == pytest.approx([0.5984, 0.4718], abs=2e-3)  # from 256 cells and 800 steps
    options = ["--baseline=all", "--gap-nodes=4", "--nodes=300", "--json", "-o", tmp_path / "play"]
    played = json.loads(cli("play", tmp_path / "anarchy" / "nash", *options).stdout)
    assert played["baselines"].keys() == {"idle", "random"} and played["gaps"]["4"]["gain"] > 0


@pytest.mark.slow
def test_a_catalogue_needs_no_popularity(tmp_path):
    contents = [
        {"id": "calm", "model": {"onset": 0.1}},
        {"id": "big", "size": 2.0, "initial": {"mean": 0, "std": 0.1}},
    ]
    keys = UNCHECKED | {"states.storage.cells": 32, "output.snapshots": 11}
    catalogue = femcache.solve(
        "flash-crowd", tmp_path, overrides=keys | {"catalogue.contents": contents}
    )
    alone = femcache.solve("flash-crowd", overrides=keys | {"model.onset": 0.1})
    assert catalogue["calm"].summary["cost"] == pytest.approx(alone.summary["cost"])
    assert "download from" in write_report(catalogue, top=1)[0].read_text()
    assert catalogue.to_xarray()["control.download"].dims == ("content", "time", "flash", "storage")
    slot = Knapsack(catalogue, capacity=0.1).step(0, np.zeros((2, 2)), flash=[[0], [1]])
    assert slot.storage[1] @ [1, 2] == pytest.approx(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("evict", [False, True])
def test_the_knapsack_of_a_restated_model_is_the_models(evict):
    keys = UNCHECKED | {
        "states.storage.cells": 48,
        "catalogue.zipf": {"contents": 2, "exponent": 1},
    }
    held = np.random.default_rng(0).uniform(0.05, 0.3, (20, 2))
    model, agent = (
        Knapsack(femcache.solve(case), capacity=0.61, sizes=[1, 1], evict=evict).step(0, held)
        for case in (femcache.read_case("udcn-1d", keys), restated("udcn-1d", keys))
    )
    assert model.control.max() > 0.1
    assert agent.storage == pytest.approx(model.storage, abs=1e-3)


def test_the_knapsack_needs_one_control_that_moves_storage():
    class Twice(Agent):
        def controls(self):
            return {"a": (0, 1), "b": (0, 1)}

        def drift(self, state, control, crowd):
            return {"storage": control.a + control.b}

        def costs(self, state, control, crowd):
            return {"all": control.a**2 + control.b**2 - state.storage}

    storage = {"range": [0, 1], "cells": 8, "initial": {"mean": 0.2, "std": 0.2}}
    case = {"model": Twice(), "time": {"horizon": 1.0}, "states": {"storage": storage}}
    with pytest.raises(InputError, match="exactly one control that moves storage"):
        Knapsack({"a": femcache.solve(case, overrides=UNCHECKED)}, 1.0).step(0, [[0.0]])
