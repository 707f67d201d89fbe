"""`femcache demand`: from a demand file to its fits and a case."""

import json
import warnings
from collections.abc import Callable
from functools import partial, wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from femcache.cli import common
from femcache.cli.common import check_output, drafted, print_json, print_table, say
from femcache.support.errors import FemcacheWarning, InputError

if TYPE_CHECKING:
    from femcache.case import Case
    from femcache.demand import AmbiguousDates, Demand, DemandFit

_BASE, _NODES = "fran-2d", "nodes"
_FILES = ("case.toml", "fit.json", "fit.png", "fit.pdf")
_LAWS = {"zipf": ["exponent"], "restaurant": ["concentration", "discount"]}


def _option(name: str, metavar: str | None, text: str, kind: Any = str | None) -> Parameter:
    option = typer.Option(f"--{name.replace('_', '-')}", metavar=metavar, help=text)
    default = False if kind is bool else None
    return Parameter(
        name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]
    )


_READING = (
    _option("time", "COL", "Column of times: a name, a number from 1, or none for row order."),
    _option("content", "COL", "Column of ids, SITE+PATH, path alone, or header for a wide table."),
    _option("count", "COL", "Column of counts, or none if each row is one request."),
    _option("size", "COL", "Column of each request's size."),
    _option("user", "COL", "Column of the users who made the requests."),
    _option("node", "COL", "Column of the caches or regions that they came to."),
    _option("cumulative", None, "The counts are running totals: take their rises.", bool),
    _option("group", "COL", "Add contents up by this column, such as a category."),
    _option("exclude", "ID", "Leave a content out; may repeat.", list[str] | None),
    _option("time_format", "FORMAT", "dmy, mdy, ymd, ydm, unix, excel, number, or like %y.%d.%m."),
    _option("decimal", "MARK", "The decimal mark: . or ,"),
    _option("separator", "TEXT", "What parts the cells, like ; or :: or tab."),
    _option("encoding", "NAME", "The code page of a file that is not Unicode."),
)


def reads_demand(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the keywords of `read_demand` as options. It gets them as `reading`."""

    @wraps(command)
    def gathering(**given: Any) -> None:
        reading = {option.name: given.pop(option.name) for option in _READING}
        command(reading=reading, **given)

    parameters: list[Parameter] = []
    for name, parameter in signature(command).parameters.items():
        parameters += _READING if name == "reading" else [parameter]
    vars(gathering)["__signature__"] = Signature(parameters)  # which Typer reads
    return gathering


@reads_demand
def command(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="Logs, tables of counts or patterns, read as one; sample:zipf; sample:two-scale.",
        ),
    ],
    *,
    reading: dict[str, Any],
    period: Annotated[
        str | None,
        typer.Option(
            metavar="LENGTH", help="Like 15min, 6h, 1d, 2w or 1mo. By default it suits the times."
        ),
    ] = None,
    top: Annotated[
        int, typer.Option(min=1, metavar="N", help="Fit and keep the N most requested contents.")
    ] = 20,
    output: Annotated[
        Path | None, common.output_option("Write the case, the fit and its plot.")
    ] = None,
    base: Annotated[
        str, typer.Option(metavar="CASE", help="The example or case file that the case extends.")
    ] = _BASE,
    overrides: common.Overrides = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Read demand, fit its popularity, and write a case that is ready to solve."""
    from femcache.case import read_case
    from femcache.case.tables import parse_overrides
    from femcache.demand import AmbiguousDates, fit_demand, read_demand
    from femcache.demand.periods import period_length
    from femcache.demand.reading.packing import expand

    if period is not None:
        period_length(period)  # a mistyped option should not wait for a long read
    if output is None and (overrides or base != _BASE):
        raise InputError("--base and --set shape the case that is written. Add -o DIR.")
    if output:
        check_output(output, "demand", _FILES, force, [*expand(files), Path(base)])
    changes = parse_overrides(overrides or ())
    case = read_case(base, changes) if output else None
    read = partial(read_demand, files, **reading)
    try:
        demand = read()
    except AmbiguousDates as doubt:
        if output or period:
            raise
        summary = _totals_despite(doubt, read)
    else:
        fit = fit_demand(demand, period, top)
        summary = fit.summary()
        if output and case:
            _write(output, case, fit, _open_keys(case, changes, packaged=not Path(base).is_file()))
            say(f"next: femcache solve {output / _FILES[0]} -o DIR")
    (print_json if as_json else _print)(summary)


def _totals_despite(doubt: "AmbiguousDates", read: Callable[..., "Demand"]) -> dict[str, Any]:
    """The totals, if every reading of the dates gives the same ones."""
    demands = (read(time_format=order) for order in doubt.orders)
    totals = {(demand.requests, len(demand.ids)): demand.reading for demand in demands}
    if len(totals) > 1:
        raise doubt
    message = f"{doubt} The totals are the same in each order; nothing was fitted."
    warnings.warn(message, FemcacheWarning, stacklevel=2)
    (requests, contents), reading = totals.popitem()
    return {
        "requests": requests,
        "contents": contents,
        "reading": {**reading, "time_format": " or ".join(doubt.orders)},
        "ambiguous_dates": doubt.orders,
        "fits": [],
    }


def _open_keys(base: "Case", changes: dict[str, Any], packaged: bool) -> list[str]:
    """The keys that the fit sets. A rate from --set or from a user's own case file stays."""
    from femcache.models.registry import model_class

    keys = [] if "time.unit" in changes else ["time.unit"]
    if "requests" in base.model and (not packaged or changes.keys() & {"model", "model.requests"}):
        say(f"model.requests stays at {base.model['requests']}, as you set it.")
    elif "requests" in model_class(base).model_fields:
        keys.append("model.requests")
    return keys


def _write(output: Path, base: "Case", fit: "DemandFit", keys: list[str]) -> None:
    from femcache.case.contents import fitted_case
    from femcache.models import build_model
    from femcache.report.demand import save_fit

    text, summary = fitted_case(base, fit, keys), fit.summary()
    rate = {"model.requests": fit.rate} if "model.requests" in keys else {}
    build_model(base.updated({"states.popularity": summary["fits"][0]["popularity"]} | rate))
    cases = {Path(): (text, summary)}
    for number, (name, part) in enumerate(fit.by_node.items(), start=1):
        cases[Path(_NODES, f"{number}")] = fitted_case(base, part, keys), summary["by_node"][name]
    with drafted(output, "demand", [*_FILES, *[f"{_NODES}/"] * bool(fit.by_node)]) as draft:
        for folder, (text, summary) in cases.items():
            (draft / folder).mkdir(parents=True, exist_ok=True)
            (draft / folder / "case.toml").write_text(text, encoding="utf-8")
            document = json.dumps(summary, indent=2, ensure_ascii=False) + "\n"
            (draft / folder / "fit.json").write_text(document, encoding="utf-8")
        save_fit(draft / "fit", fit)


def _print(summary: dict[str, Any]) -> None:
    totals = ("requests", "contents", "bytes", "users", "nodes")
    lines = {key: f"{summary[key]:,}" for key in totals if key in summary}
    lines["read as"] = common.describe(summary["reading"])
    if "periods" in summary:
        lines["skipped"] = _listed(summary["skipped"]) or "nothing"
        lines["time"] = f"{summary['first']} to {summary['last']}"
        lines["periods"] = (
            f"{summary['periods']:,} of {summary['period']}; {summary['missing_periods']:,} "
            f"missing, {summary['zero_periods']:,} with every count 0"
        )
        each = " at the average node" * ("nodes" in summary)
        lines["rate"] = f"{summary['rate']:,.6g} requests a period{each}"
        for law, keys in _LAWS.items():
            estimates = summary[law] and {key: _estimate(summary[law], key) for key in keys}
            lines[law] = _listed(estimates) if estimates else "too few contents or requests to fit"
    for name, text in lines.items():
        print(f"{name:<12}{text}")
    if fits := summary["fits"]:
        keys = ["mean", "reversion", "volatility"]
        print("\nPopularity, with rates per period and standard errors:")
        rows = []
        for fit in fits:
            estimates = [_estimate(fit, key) for key in keys]
            notes = ", ".join(fit["notes"])
            rows.append([fit["id"], fit["number"], fit["requests"], *estimates, notes])
        print_table(["content", "no.", "requests", *keys, "notes"], rows)
        for note, meaning in summary["notes"].items():
            print(f"{note}: {meaning}.")
    if nodes := summary.get("by_node"):
        print(f"\nThe {len(nodes)} busiest nodes, each fitted alone:")
        keys, rows = ["requests", "rate", "contents"], []
        for number, (name, node) in enumerate(nodes.items(), start=1):
            zipf = node["zipf"] and _estimate(node["zipf"], "exponent")
            rows.append([name, number, *map(node.get, keys), zipf, node["fits"][0]["id"]])
        print_table(["node", "no.", *keys, "zipf", "most requested"], rows)


def _listed(items: dict[str, Any]) -> str:
    return ", ".join(f"{key.replace('_', ' ')}: {value}" for key, value in items.items())


def _estimate(fit: dict[str, Any], key: str) -> str | None:
    value, error = fit[key], fit[f"{key}_error"]
    return None if value is None else f"{value:.4g}" + ("" if error is None else f" ± {error:.2g}")
