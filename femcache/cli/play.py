"""`femcache play`: a finite population follows an exported policy."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from femcache.cli import common
from femcache.cli.common import check_output, drafted, json_text, print_json, print_table, say
from femcache.support.errors import InputError
from femcache.support.launcher import require_solver

_FILES = ("play.json", "play.png", "play.pdf")


def _option(name: str, metavar: str, text: str, **rules: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=text, **rules)


def command(
    result: common.Result,
    nodes: Annotated[int, _option("--nodes", "N", "Nodes in the population.", min=1)] = 1000,
    seed: common.Seed = 0,
    runs: Annotated[int, _option("--runs", "R", "Independent populations.", min=1)] = 1,
    steps: Annotated[
        int | None, _option("--steps", "K", "Time steps; 200 or more by default.", min=1)
    ] = None,
    baseline: Annotated[
        list[str] | None,
        _option("--baseline", "NAME", "idle, hold, random, popularity (udcn) or all; may repeat."),
    ] = None,
    gap: Annotated[
        bool, typer.Option("--gap", help="Estimate the ε-Nash gap against N. Needs DOLFINx.")
    ] = False,
    gap_nodes: Annotated[
        list[int] | None,
        _option("--gap-nodes", "N", "An N for the gap, in place of 4 to 1024; may repeat.", min=1),
    ] = None,
    content: Annotated[
        str | None, _option("--content", "ID", "Play one content of a catalogue.")
    ] = None,
    output: Annotated[Path | None, common.output_option("Write JSON and a plot.")] = None,
    force: common.Force = False,
    trust: Annotated[
        bool, typer.Option("--trust", help="Run the model's code, if the result has no graph.")
    ] = False,
    as_json: common.Json = False,
) -> None:
    """Let N nodes follow the exported policy and interact through their own aggregates."""
    from femcache import Catalogue, load
    from femcache.games.population.summary import SIZES, assess, catalogue_figures, keyed, nash_gap
    from femcache.results.export.writer import require_contents
    from femcache.runs.response import deviation_gains

    sizes = sorted(set(gap_nodes or (SIZES if gap else ())))
    if sizes:
        _require_deviator()
    loaded = load(result, trust=trust)
    require_contents(loaded, [] if content is None else [content])
    if output:
        check_output(output, "play", _FILES, force)

    notes: set[str] = set()
    histograms: dict[str | None, Any] = {}

    def figures(name: str | None, *stream: int) -> dict[str, Any]:
        solution = loaded if name is None else loaded[name]
        outcome, found = assess(solution, baseline or (), nodes, (seed, *stream), runs, steps)
        notes.add("" if solution._graph else _note_on_model(solution))
        histograms[name] = outcome._histograms
        gaps = nash_gap(solution, deviation_gains, sizes, (seed, *stream), steps=steps)
        return found | {"gaps": {str(size): keyed("gain", *gain) for size, gain in gaps.items()}}

    document: dict[str, Any] = {"nodes": nodes, "runs": runs, "seed": seed}
    if isinstance(loaded, Catalogue):
        chosen = ((k, name) for k, name in enumerate(loaded) if content in (None, name))
        rows = {name: figures(name, k) for k, name in chosen}
        document |= catalogue_figures(rows) if content is None else rows[content]
    else:
        document |= figures(None)
    if as_json:
        print_json(document)
    else:
        _print(document)
    for note in sorted(notes - {""}):
        say(note)
    _judge(*(document[key] for key in ("cost", "cost_stderr", "solved_cost")))
    if output:
        from femcache.report.play import save_play

        with drafted(output, "play", _FILES) as draft:
            (draft / "play.json").write_text(json_text(document) + "\n")
            save_play(draft / "play", document, loaded, histograms)


def _note_on_model(solution: Any) -> str:
    """What to know of a user's model, before the mesh is blamed for a difference."""
    from femcache.models.own.identity import code_of

    name, (case, model) = solution.case.model["name"], solution._solved()
    if case.model["name"] != name:
        return (
            f"note: {name} has changed since the solve, or is not here. The nodes played the "
            "result's copy of it, which is the model that was solved."
        )
    if code_of(model) and "model_hash" not in solution.provenance:
        return (
            f"note: an earlier release stored this result without the code of {name}. If that has "
            "changed since, the costs will disagree: solve again."
        )
    return ""


def _judge(cost: float, stderr: float, solved: float) -> None:
    if math.isnan(stderr):
        say("one node gives no standard error. Add --runs 1000 to play it many times.")
    elif abs(cost - solved) > 4 * stderr + 0.01 * abs(solved):
        say(
            "note: the cost is more than four standard errors plus 1% from the solved one. If "
            "that stays so with more --nodes and --steps, the mesh is too coarse or the stored "
            "times are too few: refine it, or raise output.snapshots."
        )


def _require_deviator() -> None:
    try:
        require_solver()
    except InputError as error:
        raise InputError(
            f"--gap solves for the deviator's best answer, but {error} Without --gap and "
            "--gap-nodes, play needs none of them."
        ) from None


def _print(document: dict[str, Any]) -> None:
    keys = ("nodes", "runs", "cost", "cost_stderr", "solved_cost", "density_distance")
    print_table(("figure", "value"), ((key, document[key]) for key in keys))
    print()
    print_table(("part", "cost"), document["parts"].items())
    for key, title, columns in (
        ("by_content", "content", keys[2:]),
        ("baselines", "baseline", ("cost", "cost_stderr", "excess", "excess_stderr")),
        ("gaps", "gap against N", ("gain", "gain_stderr")),
    ):
        if rows := document.get(key):
            print()
            print_table((title, *columns), ([n, *map(row.get, columns)] for n, row in rows.items()))
