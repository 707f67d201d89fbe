"""`femcache replay`: caching policies against demand."""

import re
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

import typer

from femcache.cli import common
from femcache.cli.common import NOT_CONVERGED, check_output, drafted, print_json, print_table, say
from femcache.cli.demand import reads_demand
from femcache.support.errors import InputError

_FILES = ("replay.json", "totals.csv", "periods.csv", "replay.png", "replay.pdf")
_COLUMNS = ("time", "content", "count", "size", "user", "node", "group")
_WITH_UNIT = re.compile(r"(\d+\.?\d*|\.\d+) ?(?:([kmgtp])(i?)b?|b)", re.IGNORECASE)


@reads_demand
def command(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="Request logs or tables of counts, read as one; sample:zipf; generate:zipf or "
            "generate:two-scale, shaped by --set demand.KEY=VALUE.",
        ),
    ],
    capacity: Annotated[
        list[str],
        typer.Option(
            metavar="N",
            help="Contents that a node can hold, or with --size an amount like 10MB. Repeat it "
            "for a curve.",
        ),
    ],
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="lru, fifo, lfu, random, s3-fifo, sieve, q-lru, mpc, mpc-recent, mean-field, "
            "greedy, priced or belady; may repeat. Default: all.",
        ),
    ] = None,
    goal: Annotated[
        str, typer.Option(metavar="cost|hits", help="What priced, greedy and q-lru aim at.")
    ] = "cost",
    q: Annotated[
        float | None,
        typer.Option("--q", metavar="P", help="Chance that q-lru admits. Default: the best of 6."),
    ] = None,
    warmup: Annotated[
        float, typer.Option(metavar="SHARE", help="Do not count this first share of the requests.")
    ] = 0.0,
    nodes: Annotated[
        int | None,
        typer.Option(metavar="N", help="Access points, 1 by default; see --set network.KEY=VALUE."),
    ] = None,
    case: Annotated[
        str | None,
        typer.Option("--case", metavar="CASE", help="A fran case: the costs, game and sizes."),
    ] = None,
    overrides: common.Overrides = None,
    period: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help="Like 15min or 1d. Default for a log: by requests."),
    ] = None,
    slots: Annotated[int, typer.Option(metavar="N", help="Placements in a period.")] = 5,
    memory: Annotated[
        float, typer.Option(metavar="N", help="Periods that an estimate of demand averages.")
    ] = 10.0,
    sample: Annotated[
        int | None, typer.Option(metavar="N", help="Replay N of the requests, drawn at random.")
    ] = None,
    *,
    reading: dict[str, Any],
    seed: common.Seed = 0,
    output: Annotated[
        Path | None, common.output_option("Write the results and their plots.")
    ] = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Run caching policies against demand, on one node or in a fog network."""
    from femcache.case.tables import parse_overrides
    from femcache.demand import read_demand
    from femcache.demand.reading.packing import expand
    from femcache.placement import POLICIES, replay, sample_requests
    from femcache.placement.replaying.options import check_options, check_policies
    from femcache.placement.replaying.sampling import generate

    capacities = sorted({_capacity(text, sized=reading["size"] is not None) for text in capacity})
    options: dict[str, Any] = {"slots": slots, "memory": memory}
    options |= {"goal": goal, "warmup": warmup, "q": q}
    for each in capacities:
        check_options(each, **options)
    names = check_policies(policy or POLICIES, q)
    keys = parse_overrides(overrides or ())
    fog, shape = _take(keys, "network."), _take(keys, "demand.")
    if output:
        check_output(output, "replay", _FILES, force, expand(files))

    if any(file.startswith("generate:") for file in files):
        if len(files) > 1:
            raise InputError("generated demand cannot be joined to other files. Give it alone.")
        if unused := [role for role in _COLUMNS if reading[role] is not None]:
            raise InputError(f"--{unused[0]} names a column, and {files[0]} has none. Remove it.")
        demand = generate(files[0].removeprefix("generate:"), shape, seed)
    elif shape:
        raise InputError(f"--set demand.{min(shape)} shapes generate:zipf, not a file. Remove it.")
    else:
        demand = read_demand(files, **reading)
        if not as_json:
            left_out = ", ".join(f"{number:,} {why}" for why, number in demand.skipped.items())
            say(f"Read as {common.describe(demand.reading)}. Skipped: {left_out or 'nothing'}.")
    if sample is not None:
        demand = sample_requests(demand, sample, seed)
    node = reading["node"]
    if nodes is not None or node is None:  # or else that column decides how many there are
        fog = {"nodes": 1 if nodes is None else nodes} | fog
    network = None if not fog or (fog == {"nodes": 1} and node is None) else fog
    options |= {"network": network, "case": case, "overrides": keys, "period": period, "seed": seed}
    results = [replay(demand, each, names, **options) for each in capacities]

    summaries = [result.summary() for result in results]
    document = _curve(summaries) if len(summaries) > 1 else summaries[0]
    if as_json:
        print_json(document)
    else:
        _print(summaries)
    if output:
        from femcache.report.replay import save_replay

        with drafted(output, "replay", _FILES) as draft:
            save_replay(draft, document, results)
    if not document["converged"]:
        raise typer.Exit(NOT_CONVERGED)


def _capacity(text: str, sized: bool) -> float:
    """A number, or bytes like 10MB (10⁷) and 10MiB (10 × 2²⁰)."""
    with suppress(ValueError):
        return float(text)
    found = _WITH_UNIT.fullmatch(text.strip())
    if not found:
        raise InputError(f"--capacity {text}: give a number, or with --size an amount like 10MB.")
    if not sized:
        raise InputError(
            f"--capacity {text}: without sizes, a capacity counts contents. Name the column of "
            "bytes with --size, or give a plain number."
        )
    number, prefix, binary = found.group(1, 2, 3)
    power = "kmgtp".index(prefix.lower()) + 1 if prefix else 0
    return float(Decimal(number) * (1024 if binary else 1000) ** power)


def _take(keys: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {key.removeprefix(prefix): keys.pop(key) for key in list(keys) if key.startswith(prefix)}


def _curve(points: list[dict[str, Any]]) -> dict[str, Any]:
    """One document from the summaries at several capacities."""
    return {
        **{key: points[0][key] for key in ("requests", "contents", "nodes", "reading", "skipped")},
        "converged": all(point["converged"] for point in points),
        "capacities": [point["capacity"] for point in points],
        "curve": points,
    }


def _print(summaries: list[dict[str, Any]]) -> None:
    first = summaries[0]
    requests, curve = first["requests"], len(summaries) > 1
    periods = "" if curve else f" in {first['periods']:,} periods"
    counted = ", after the warm-up" if first["warmup"] else ""
    say(
        f"{requests:,} requests for {first['contents']:,} contents{periods}{counted}. "
        "Cost, delay, load and traffic are per request."
    )
    totals = next(iter(first["policies"].values()))
    ratios = [key for key in ("hit_ratio", "byte_hit_ratio") if key in totals]
    means = ["cost", "delay", "load", "traffic"]
    means += ["local", "neighbour", "cloud"] * (first["nodes"] > 1)
    rows = [
        [
            name,
            *[f"{summary['capacity']:.12g}"] * curve,
            round(row["hits"]),
            *(row[key] for key in ratios),
            *(row[key] / requests for key in means),
        ]
        for summary in summaries
        for name, row in summary["policies"].items()
    ]
    header = ["policy", *["capacity"] * curve, "hits", *ratios, *means]
    print_table([name.replace("_", " ") for name in header], rows)
    if first["q"] is not None:
        say("q-lru has q = " + ", ".join(f"{summary['q']:g}" for summary in summaries) + ".")
