"""JSON Lines: an object on each line. A nested key is a column named like `request.url`."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from femcache.demand.reading.formats.lines import Lines
from femcache.demand.reading.table import Chunk, Fault, Table, transpose
from femcache.errors import InputError

type Keys = tuple[str, ...]

# Numbers stay text, so that a long id keeps its digits.
_decode = json.JSONDecoder(
    parse_int=str, parse_float=str, parse_constant=lambda _: None, strict=False
).decode
_DEEPEST = 8
_JSON = re.compile(r'\s*(\[\s*[\[{]|\{\s*"|\[.*,.*\]\s*\n\s*\[)')


def json_table(lines: Lines) -> Table | None:
    records = [record for record in map(_record, lines.head) if isinstance(record, dict)]
    if not records or 3 * len(records) < len(lines.head) or _is_document(records):
        if _JSON.match("\n".join(lines.head[:2])):
            raise InputError(
                "it looks like JSON, but not like JSON Lines. Put one object on each line, "
                "as jq -c '.[]' does for a list."
            )
        return None
    columns = list(dict.fromkeys(keys for record in records for keys in _leaves(record)))
    if not columns:
        raise InputError("its JSON objects hold no values. Put one request on each line.")

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        paths = [columns[column] for column in wanted]
        for block in lines.blocks:
            rows: list[Sequence[str] | Fault] = [
                record if isinstance(record, Fault) else [_cell(record, keys) for keys in paths]
                for record in map(_record, block)
            ]
            yield Chunk.from_rows(rows, len(paths))

    header = [_text(".".join(keys)) for keys in columns]
    rows = ([_cell(record, keys) for keys in columns] for record in records)
    return Table("JSON Lines", header, transpose(rows, len(header)), read, notes=lines.notes)


def _is_document(records: list[dict[str, Any]]) -> bool:
    """Whether one object holds all the rows, in lists or by their numbers."""
    items = records[0].values()
    nested = any(
        isinstance(item, list) or (isinstance(item, dict) and "0" in item) for item in items
    )
    return len(records) == 1 and nested


def _record(line: str) -> dict[str, Any] | Fault:
    # A list with an object on each line is as good.
    line = line.strip().removeprefix("[").removesuffix(",").removesuffix("]")
    if not line:
        return Fault.BLANK
    try:
        record = _decode(line)
    except (ValueError, RecursionError):
        return Fault.UNREADABLE
    return record if isinstance(record, dict) else Fault.UNREADABLE


def _leaves(record: dict[str, Any], above: Keys = ()) -> Iterator[Keys]:
    for key, item in record.items():
        if not isinstance(item, dict):
            yield (*above, key)
        elif len(above) < _DEEPEST:
            yield from _leaves(item, (*above, key))


def _cell(item: Any, keys: Keys) -> str:
    for key in keys:
        item = item.get(key) if isinstance(item, dict) else None
    return "" if item is None else _text(item if isinstance(item, str) else json.dumps(item))


def _text(text: str) -> str:
    """JSON can hold half of a character, which nothing else can."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
