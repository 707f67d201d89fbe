"""Excel's xlsx workbooks, through openpyxl."""

import datetime
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import IO, Any

from femcache.demand.reading.formats.grid import NoRows, Row, grid_table
from femcache.demand.reading.roles.names import is_known
from femcache.demand.reading.table import SAMPLE_ROWS, Table
from femcache.errors import InputError


def workbook_tables(data: IO[bytes]) -> Iterator[Table]:
    """The sheets that hold the data. A log too long for one goes on in others like it."""
    import openpyxl

    with _explaining():
        book = openpyxl.load_workbook(data, read_only=True, data_only=True, keep_links=False)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    tables = {}
    for sheet in sheets:
        with suppress(NoRows):
            tables[sheet.title] = grid_table("xlsx", _blocks(sheet), [])
    if not tables:
        raise NoRows("it is empty. Give a file with a row for each request or count.")
    best = max(map(_promise, tables.values()))
    first = next(table for table in tables.values() if _promise(table) == best)
    rivals = [title for title, table in tables.items() if _promise(table) == best]
    if any(tables[title].header != first.header for title in rivals):
        raise InputError(
            f"the sheets {', '.join(map(repr, rivals))} hold different tables. "
            "Save the one with the demand as a file of its own."
        )
    chosen = [t for t in tables if t in rivals or first.header == (tables[t].header or ())]
    if len(tables) > 1:
        first.notes.append(
            f"of its {len(tables)} sheets, read {' and '.join(map(repr, chosen))}. "
            "To read other data, save them as a file of their own."
        )
    yield from map(tables.__getitem__, chosen)


def _promise(table: Table) -> tuple[bool, ...]:
    """How much a sheet looks like demand, and not like notes or a list of names."""
    named = sum(map(is_known, table.header or ()))
    dated = bool({"date", "unix"} & set(table.kinds))
    return len(table.sample[0]) > 2, dated or named > 0, len(table.kinds) > 1, dated


def _blocks(sheet: Any) -> Iterator[list[Row]]:
    with _explaining():
        sheet.reset_dimensions()  # some writers state them wrongly
        rows = sheet.iter_rows(values_only=True)
    width = 0
    while True:
        with _explaining():
            block = [_row(cells) for cells in islice(rows, 5 * SAMPLE_ROWS)]
        if not block:
            return
        # A row ends at its last cell, and a sheet's rows are all alike in a CSV file.
        width = width or max(map(len, block))
        yield [row + [""] * (width - len(row)) for row in block]


def _row(cells: Sequence[Any]) -> Row:
    """Without the empty cells at its end, which a format may have made by the thousand."""
    row = list(map(_text, cells))
    while row and not row[-1]:
        row.pop()
    return row


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions
            yield
    except Exception as error:  # openpyxl passes on whatever a damaged part makes it meet
        raise InputError(
            f"it is a binary file that cannot be read as an xlsx workbook ({error}). "
            "Save it as xlsx or CSV."
        ) from None
