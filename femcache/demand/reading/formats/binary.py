"""Binary tables: Parquet, Excel's xlsx workbooks, and libCacheSim's oracleGeneral traces.

In Parquet, a field of a struct is a column named like `request.url`. An oracleGeneral trace has
records of 24 bytes, with no header and no magic number.
"""

import datetime
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from femcache.demand.reading.evidence import is_known
from femcache.demand.reading.formats.grid import NoRows, Row, grid_table
from femcache.demand.reading.packing import Stream, explaining
from femcache.demand.reading.table import SAMPLE_ROWS, Chunk, Fault, Table, require_room
from femcache.demand.reading.values import as_texts, clean
from femcache.support.errors import InputError

_CHUNK_CELLS = 240_000
_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next_access", "<i8")])
_HEADER = list(_RECORD.names or ())
_ALIASES = {"obj_id": "id", "content": "id", "obj_size": "size", "bytes": "size"}
_NO_PARQUET = "cannot read it as Parquet ({}). Export it again."
_NO_XLSX = "it is a binary file that cannot be read as an xlsx workbook ({}). Save it as CSV."


def parquet_table(data: IO[bytes]) -> Table:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise InputError(
            "reading Parquet needs pyarrow. Run pip install pyarrow, or install femcache with "
            "its 'parquet' extra."
        ) from None
    damage = (ArrowException, OSError, ValueError, KeyError, OverflowError)
    with explaining(_NO_PARQUET, *damage):
        file = parquet.ParquetFile(data, pre_buffer=False)
        require_room(file.metadata.num_rows)
        first = next(file.iter_batches(SAMPLE_ROWS, use_threads=False), None)
        if first is None or not first.num_columns:
            raise NoRows("it has a header but no rows. Export it again with its data.")
        tops = {name: top for top in first.schema.names for name in _flat(first.select([top]))}
        sample = [list(map(clean, as_texts(_cells(column)))) for column in _flat(first).values()]
    header = list(tops)

    def read(columns: Sequence[int]) -> Iterator[Chunk]:
        names = [header[column] for column in columns]
        wanted = list(dict.fromkeys(tops[name] for name in names))
        rows = _CHUNK_CELLS // len(names) + 1
        with explaining(_NO_PARQUET, *damage):
            for batch in file.iter_batches(rows, columns=wanted, use_threads=False):
                flat = _flat(batch)
                yield Chunk([_cells(flat[name]) for name in names], np.zeros(len(batch), np.int8))

    return Table("Parquet", header, sample, read)


def _flat(batch: Any) -> dict[str, Any]:
    import pyarrow as pa

    table = pa.table(batch)
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return dict(zip(table.column_names, table.columns, strict=True))


def _cells(column: Any) -> NDArray[Any]:
    """Dates and numbers as they are stored, and all else as text."""
    import pyarrow as pa

    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        return _cells(column.cast(kind.value_type))
    if types.is_timestamp(kind) or types.is_date(kind):
        return column.to_numpy().astype("datetime64[us]")
    if types.is_duration(kind):
        return column.to_numpy() / np.timedelta64(1, "s")
    # With a blank among them, NumPy would round long integers to floats.
    if types.is_floating(kind) or (types.is_integer(kind) and not column.null_count):
        return column.to_numpy()
    try:
        return column.cast(pa.large_string()).fill_null("").to_numpy()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # raw hashes, and lists
        return np.fromiter(map(_cell_text, column.to_pylist()), object)


def workbook_tables(data: IO[bytes]) -> Iterator[Table]:
    """The sheets that hold the data. A log too long for one goes on in others like it."""
    import openpyxl

    # openpyxl passes on whatever a damaged part makes it meet, and warns of styles.
    with explaining(_NO_XLSX, Exception), warnings.catch_warnings(action="ignore"):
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
    sheet.reset_dimensions()  # some writers state them wrongly
    rows, width = sheet.iter_rows(values_only=True), 0
    while True:
        with explaining(_NO_XLSX, Exception), warnings.catch_warnings(action="ignore"):
            block = [_row(cells) for cells in islice(rows, 5 * SAMPLE_ROWS)]
        if not block:
            return
        # A row ends at its last cell, and a sheet's rows are all alike in a CSV file.
        width = width or max(map(len, block))
        yield [row + [""] * (width - len(row)) for row in block]


def _row(cells: Sequence[Any]) -> Row:
    """Without the empty cells at its end, which a format may have made by the thousand."""
    row = list(map(_cell_text, cells))
    while row and not row[-1]:
        row.pop()
    return row


def _cell_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)


def is_oracle(stream: Stream) -> bool:
    """Whether the first records are those of a trace. Its usual name lowers the bar."""
    records = _records(stream.head)
    if not (len(records) and _is_sound(records).all() and stream.head.strip(b"\0")):
        return False
    if "oraclegeneral" in stream.name.rpartition("/")[2].lower():
        return True
    rising = np.diff(records["time"].astype(np.int64), prepend=0) >= 0
    return bool(rising.mean() > 0.9 and np.mean(records["size"] > 0) > 0.2)


def oracle_table(stream: Stream) -> Table:
    def read(columns: Sequence[int]) -> Iterator[Chunk]:
        done = 0
        while data := stream.data.read(_RECORD.itemsize << 16):
            records = _records(data)
            if not (sound := _is_sound(records)).all():
                raise InputError(
                    f"record {done + sound.argmin() + 1:,} is not one of oracleGeneral, so the "
                    "file is damaged or has another binary format. Convert it to CSV."
                )
            done += len(records)
            faults = np.zeros(len(records), np.int8)
            if len(data) % _RECORD.itemsize:  # the last record is cut
                records = np.append(records, np.zeros(1, _RECORD))
                faults = np.append(faults, np.int8(Fault.UNREADABLE))
            yield Chunk([records[_HEADER[column]].copy() for column in columns], faults)

    first = _records(stream.head)[:SAMPLE_ROWS]
    sample = [as_texts(first[name]) for name in _HEADER]
    return Table("oracleGeneral", _HEADER, sample, read, 0, {"time": 0, "content": 1}, _ALIASES)


def _records(data: bytes) -> NDArray[Any]:
    return np.frombuffer(data, _RECORD, len(data) // _RECORD.itemsize)


def _is_sound(records: NDArray[Any]) -> NDArray[np.bool_]:
    """The next access is the number of a request, or stands for never."""
    following = records["next_access"]
    never = np.isin(following, [np.iinfo(np.int64).max, np.iinfo(np.int64).max // 4])
    return never | ((following >= -2) & (following < 2**38))
