"""The formats of demand files. Each becomes a `Table`, and is known by its bytes, not its name."""

from collections.abc import Iterator

from femcache.demand.reading.formats.binary import (
    is_oracle,
    oracle_table,
    parquet_table,
    workbook_tables,
)
from femcache.demand.reading.formats.delimited import delimited_table
from femcache.demand.reading.formats.logs import common_table, json_table, squid_table, w3c_table
from femcache.demand.reading.packing import Lines, Stream, is_text
from femcache.demand.reading.table import Table
from femcache.support.errors import InputError


def open_tables(stream: Stream, separator: str | None, encoding: str | None) -> Iterator[Table]:
    """The table of a file, or those of a workbook. Each must be read before the next is taken."""
    if stream.head.startswith(b"PK\x03\x04"):
        with stream.seekable() as data:
            yield from workbook_tables(data)
    elif stream.head.startswith(b"PAR1\x15"):
        with stream.seekable() as data:
            yield parquet_table(data)
    elif is_oracle(stream):
        yield oracle_table(stream)
    elif is_text(stream.head, encoding):
        yield _text_table(Lines(stream, encoding), separator)
    else:
        raise InputError(
            "it is a binary file of an unknown format. Convert it to CSV, JSON Lines, Parquet, "
            "xlsx or oracleGeneral. If it is text, give its --encoding."
        )


def _text_table(lines: Lines, separator: str | None) -> Table:
    if separator in (None, " ", "\t"):
        for recognise in (w3c_table, json_table, common_table, squid_table):
            if table := recognise(lines):
                return table
    return delimited_table(lines, separator)
