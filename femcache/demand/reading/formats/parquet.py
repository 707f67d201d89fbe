"""Parquet files, through pyarrow. A field of a struct is a column named like `request.url`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from femcache.demand.reading.formats.grid import NoRows
from femcache.demand.reading.table import CHUNK_CELLS, SAMPLE_ROWS, Chunk, Table, require_room
from femcache.demand.reading.values.ids import as_texts
from femcache.demand.reading.values.kinds import clean
from femcache.errors import InputError


def parquet_table(data: IO[bytes]) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            "reading Parquet needs pyarrow. Run pip install pyarrow, or install femcache with "
            "its 'parquet' extra."
        ) from None
    with _explaining():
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
        rows = 4 * CHUNK_CELLS // len(names) + 1
        with _explaining():
            for batch in file.iter_batches(rows, columns=wanted, use_threads=False):
                flat = _flat(batch)
                yield Chunk([_cells(flat[name]) for name in names], np.zeros(len(batch), np.int8))

    return Table("Parquet", header, sample, read)


@contextmanager
def _explaining() -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, OverflowError) as error:
        raise InputError(f"cannot read it as Parquet ({error}). Export it again.") from None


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
        return np.fromiter(map(_text, column.to_pylist()), object)


def _text(item: Any) -> str:
    if isinstance(item, bytes):
        return item.decode(errors="backslashreplace")
    return "" if item is None else str(item)
