"""The formats of demand files. Each becomes a `Table`, and is known by its bytes, not its name."""

from collections.abc import Iterator
from functools import partial

from femcache.demand.reading.evidence import is_header
from femcache.demand.reading.formats import binary, logs
from femcache.demand.reading.formats.delimited import delimited_table
from femcache.demand.reading.packing import Lines, Stream
from femcache.demand.reading.table import Table


def open_tables(
    stream: Stream, separator: str | None, encoding: str | None, numbered: bool
) -> Iterator[Table]:
    """The table of a file, or those of a workbook. Each must be read before the next is taken."""
    if stream.head.startswith(b"PK\x03\x04"):
        yield from binary.workbook_tables(stream.data)
    elif stream.head.startswith(b"PAR1\x15"):
        with stream.seekable() as data:
            yield binary.parquet_table(data)
    elif binary.is_oracle(stream):
        yield binary.oracle_table(stream)
    else:
        yield _text_table(Lines(stream, encoding), separator, numbered)


def _text_table(lines: Lines, separator: str | None, numbered: bool) -> Table:
    if all(line.startswith('{"log":') and '"stream":"std' in line for line in lines.head[:1]):
        lines.head, lines.blocks = logs.unwrapped(lines.head), map(logs.unwrapped, lines.blocks)
    standard = (logs.w3c_table, logs.json_table, logs.common_table, logs.squid_table)
    # Who gives a separator, a header or a column's number has said that the file is a table.
    free = not (separator or numbered or any(map(is_header, lines.head[:1])))
    other = (partial(logs.json_table, prefixed=True), logs.server_table) * free
    for recognise in standard + other if separator in (None, " ", "\t") else ():
        if table := recognise(lines):
            return table
    return delimited_table(lines, separator)
