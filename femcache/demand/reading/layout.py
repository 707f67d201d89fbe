"""What the first rows of a file show: its separator, its header and what each column holds."""

import csv
import functools
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice
from statistics import mode

from femcache.demand.reading.numbers import is_number
from femcache.demand.reading.records import TextFile
from femcache.demand.reading.times import CLOCK, STAMP, unix_unit
from femcache.errors import InputError

# A comma or a space also occurs inside the cells of other files, so they come last.
_SEPARATORS = ("::", "\t", ";", "|", ",", " ")
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 400, 200_000
_BLANK = re.compile(r"|-+|n/?a|nan|null|none", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    file: TextFile
    header: list[str] | None
    start: int
    """How many records come before the data."""
    sample: list[list[str]]
    """The first cells of each column."""
    kinds: list[str]
    """For each column: date, clock, unix, number, text or empty."""

    def label(self, column: int) -> str:
        return self.header[column] if self.header and self.header[column] else f"{column + 1}"


def clean(text: str) -> str:
    """Text without the differences that nobody can see."""
    return unicodedata.normalize("NFC", text.strip().strip("\ufeff\0"))


def find_layout(file: TextFile, separator: str | None) -> Layout:
    head, size = [], 0
    with file.lines() as lines:
        for line in islice(lines, _SAMPLE_LINES):
            head.append(line)
            size += len(line)
            if size > _SAMPLE_CHARACTERS and len(head) >= 20:
                break
    if "".join(head).lstrip().startswith(('{"', "[{", "{\n", "[\n", "<")):
        raise InputError("it looks like JSON or markup, not a table. Save it as CSV.")
    file = replace(file, separator=separator or _separator(file, head))
    records = _records(file, head)
    filled = [record for record in records if any(record)]
    if not filled:
        raise InputError("it is empty. Give a file with a row for each request or count.")
    body = [record for record in filled if _has_value(record)] or filled
    body = body[len(body) // 4 :]  # titles and notes may hold numbers too
    width = mode(map(len, body))
    body = [record for record in body if len(record) == width]
    kinds = [_column_kind(cells) for cells in _transpose(body, width)]
    header, start = _header(records, body, kinds)
    if header is not None:
        while not header[-1] and (len(header) > width or kinds[len(header) - 1] == "empty"):
            header.pop()
        width = len(header)
    data = [record for record in records[start:] if any(record)]
    if not data:
        raise InputError("it has a header but no rows. Export it again with its data.")
    sample = _transpose([row for row in data if _has_value(row)] or data, width)
    return Layout(file, header, start, sample, [_column_kind(cells) for cells in sample])


def _records(file: TextFile, lines: list[str]) -> list[list[str]]:
    return [list(map(clean, record)) for record in file.split(iter(lines), strict=False)]


def _separator(file: TextFile, head: list[str]) -> str:
    """The separator that sets a date or a number apart in most rows, and also splits a header."""
    scores, headed = {}, set()
    for separator in _SEPARATORS:
        try:
            records = _records(replace(file, separator=separator), head)
        except csv.Error:  # a whole wide row in one cell
            records = []
        widths = [len(record) for record in records if len(record) > 1 and _has_value(record)]
        # Titles have spaces, and may outnumber the rows of a short table.
        scores[separator] = len(widths) / (4 if separator == " " else 1)
        names = (record for record in records[:20] if any(record) and not _has_value(record))
        if widths and separator != " " and mode(widths) in map(len, names):
            headed.add(separator)
    if best := max(scores.values()):
        likely = [separator for separator in _SEPARATORS if scores[separator] >= 0.7 * best]
        return max(likely, key=headed.__contains__)
    return next((separator for separator in _SEPARATORS[:-1] if separator in head[0]), ",")


def _header(
    records: list[list[str]], body: list[list[str]], kinds: list[str]
) -> tuple[list[str] | None, int]:
    """The header among the titles, notes and units above the data, and the record after it."""
    anchors = [index for index, kind in enumerate(kinds) if kind in ("date", "unix")][:1]
    anchors = anchors or [index for index, kind in enumerate(kinds) if kind == "number"]
    fewest = min(sum(map(bool, record)) for record in body)
    used = sum(kind != "empty" for kind in kinds)
    candidates, first = [], None
    for index, record in enumerate(records):
        cells = [record[column] if column < len(record) else "" for column in anchors]
        size = sum(map(bool, record))
        if _has_value(cells) and all(_kind(cell) != "text" for cell in cells) and cells[0]:
            first = index if first is None else first
            if size >= fewest:
                break
        elif size and size + (not record[0]) >= max(used - 1, min(used, 2)):
            names = sum(_kind(cell) == "text" for cell in record)
            candidates.append((size + names, index))
            if not anchors:
                break
    if not candidates:
        return None, first or 0
    index = max(candidates)[1]
    return records[index], index + 1


def _transpose(records: list[list[str]], width: int) -> list[list[str]]:
    return [[row[column] for row in records if column < len(row)] for column in range(width)]


def _has_value(record: list[str]) -> bool:
    return any(_kind(cell) not in ("text", "empty") for cell in record)


@functools.lru_cache(maxsize=4096)
def _kind(cell: str) -> str:
    if _BLANK.fullmatch(cell):
        return "empty"
    if re.fullmatch(r"[1-9]\d{8,18}(\.\d*)?", cell) and unix_unit(float(cell)):
        return "unix"
    if STAMP.fullmatch(cell):
        return "date"
    return "clock" if CLOCK.fullmatch(cell) else "number" if is_number(cell) else "text"


def _column_kind(cells: list[str]) -> str:
    kinds = Counter(kind for kind in map(_kind, cells) if kind != "empty")
    if kinds["number"] > 0.1 * kinds["unix"]:  # some counts are as large as Unix times
        kinds["number"] += kinds.pop("unix", 0)
    return kinds.most_common(1)[0][0] if kinds.total() else "empty"
