"""`femcache replay`: caching policies against demand."""

from pathlib import Path
from typing import Annotated, Any

import typer

from femcache.cli import columns
from femcache.cli.common import (
    NOT_CONVERGED,
    Force,
    Json,
    Overrides,
    Seed,
    print_json,
    print_table,
    say,
)
from femcache.cli.output import check_output, drafted
from femcache.errors import InputError

_FILES = ("replay.json", "periods.csv", "replay.png", "replay.pdf")


def command(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="A request log or a table of counts; sample:zipf; generate:zipf or "
            "generate:two-scale, shaped by --set demand.KEY=VALUE.",
        ),
    ],
    capacity: Annotated[float, typer.Option(metavar="N", help="Contents that a node can hold.")],
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="lru, fifo, lfu, random, mpc, mpc-recent or mean-field; may repeat. Default: all.",
        ),
    ] = None,
    nodes: Annotated[
        int, typer.Option(metavar="N", help="Access points; see also --set network.KEY=VALUE.")
    ] = 1,
    case: Annotated[
        str | None,
        typer.Option("--case", metavar="CASE", help="A fran case: the costs, game and sizes."),
    ] = None,
    overrides: Overrides = None,
    period: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help="Like 15min or 1d. Default for a log: by requests."),
    ] = None,
    slots: Annotated[int, typer.Option(metavar="N", help="Placements in a period.")] = 5,
    memory: Annotated[
        float, typer.Option(metavar="N", help="Periods that an estimate of demand averages.")
    ] = 10.0,
    sample: Annotated[
        int | None, typer.Option(metavar="N", help="Replay N requests drawn from the counts.")
    ] = None,
    time: columns.Time = None,
    content: columns.Content = None,
    count: columns.Count = None,
    cumulative: columns.Cumulative = False,
    group: columns.Group = None,
    exclude: columns.Exclude = None,
    time_format: columns.TimeFormat = None,
    decimal: columns.Decimal = None,
    separator: columns.Separator = None,
    encoding: columns.Encoding = None,
    seed: Seed = 0,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Write the results and their plots."),
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run caching policies against demand, on one node or in a fog network."""
    from femcache.case.tables import parse_overrides
    from femcache.demand import read_demand
    from femcache.placement import POLICIES, replay, sample_requests
    from femcache.placement.replaying.generated import generate
    from femcache.placement.replaying.run import check_options

    names = check_options(capacity, policy or POLICIES, slots, memory)
    keys = parse_overrides(overrides or ())
    fog, shape = _take(keys, "network."), _take(keys, "demand.")
    if output:
        check_output(output, _FILES, force)

    if file.startswith("generate:"):
        demand = generate(file.removeprefix("generate:"), shape, seed)
    elif shape:
        raise InputError(f"--set demand.{min(shape)} shapes generate:zipf, not a file. Remove it.")
    else:
        demand = read_demand(
            file,
            time=time,
            content=content,
            count=count,
            cumulative=cumulative,
            group=group,
            exclude=exclude,
            time_format=time_format,
            decimal=decimal,
            separator=separator,
            encoding=encoding,
        )
    result = replay(
        demand if sample is None else sample_requests(demand, sample, seed),
        capacity,
        names,
        network={"nodes": nodes} | fog if fog or nodes != 1 else None,
        case=case,
        overrides=keys,
        period=period,
        slots=slots,
        memory=memory,
        seed=seed,
    )
    (print_json if as_json else _print)(result.summary())
    if output:
        from femcache.report.replay import save_replay

        with drafted(output, _FILES) as draft:
            save_replay(draft, result)
    if not result.details["converged"]:
        raise typer.Exit(NOT_CONVERGED)


def _take(keys: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {key.removeprefix(prefix): keys.pop(key) for key in list(keys) if key.startswith(prefix)}


def _print(summary: dict[str, Any]) -> None:
    requests = summary["requests"]
    say(
        f"{requests:,} requests for {summary['contents']:,} contents in {summary['periods']:,} "
        "periods. Cost, delay, load and traffic are per request."
    )
    means = ["cost", "delay", "load", "traffic"]
    shares = ["local", "neighbour", "cloud"] if summary["nodes"] > 1 else []
    rows = [
        [name, round(row["hits"]), row["hit_ratio"], *(row[k] / requests for k in means + shares)]
        for name, row in summary["policies"].items()
    ]
    print_table(["policy", "hits", "hit ratio", *means, *shares], rows)
