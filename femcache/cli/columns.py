"""The options of commands that read a demand file, named as the arguments of `read_demand`."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


def describe(reading: Mapping[str, str]) -> str:
    """How a file was read, from `Demand.reading`: its layout, and the column of each role."""
    details = (f"{key.replace('_', ' ')}: {reading[key]}" for key in reading if key != "layout")
    return f"{reading['layout']} ({', '.join(details)})"


DemandFiles = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="Logs, tables of counts or patterns, read as one; sample:zipf; sample:two-scale.",
    ),
]
Time = Annotated[
    str | None,
    _option("--time", "COL", "Column of times: a name, a number from 1, or none for row order."),
]
Content = Annotated[
    str | None, _option("--content", "COL", "Column of content ids, or header for a wide table.")
]
Count = Annotated[
    str | None, _option("--count", "COL", "Column of counts, or none if each row is one request.")
]
Size = Annotated[str | None, _option("--size", "COL", "Column of each request's size.")]
User = Annotated[str | None, _option("--user", "COL", "Column of the users who made the requests.")]
Node = Annotated[
    str | None, _option("--node", "COL", "Column of the caches or regions that they came to.")
]
Cumulative = Annotated[
    bool, typer.Option("--cumulative", help="The counts are running totals: take their rises.")
]
Group = Annotated[
    str | None, _option("--group", "COL", "Add contents up by this column, such as a category.")
]
Exclude = Annotated[
    list[str] | None, _option("--exclude", "ID", "Leave a content out; may repeat.")
]
TimeFormat = Annotated[
    str | None,
    _option(
        "--time-format", "FORMAT", "dmy, mdy, ymd, ydm, unix, excel, number, or like %y.%d.%m."
    ),
]
Decimal = Annotated[str | None, _option("--decimal", "MARK", "The decimal mark: . or ,")]
Separator = Annotated[
    str | None, _option("--separator", "TEXT", "What parts the cells, like ; or :: or tab.")
]
Encoding = Annotated[
    str | None, _option("--encoding", "NAME", "The code page of a file that is not Unicode.")
]
Period = Annotated[
    str | None,
    _option("--period", "LENGTH", "Like 15min, 6h, 1d, 2w or 1mo. By default it suits the times."),
]
