"""Rows of cells as people lay them out: finding the header among titles, notes and units."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from operator import itemgetter
from statistics import mode

from femcache.demand.reading.evidence import TOTAL, is_known
from femcache.demand.reading.table import SAMPLE_ROWS, Chunk, Fault, Table, transpose
from femcache.demand.reading.values import cell_kind, clean, column_kind, is_value
from femcache.support.errors import InputError

type Row = list[str]


class NoRows(InputError):
    """A file without data, as a log is just after its rotation."""


def has_value(row: Row) -> bool:
    return any(map(is_value, row))


def body_of(rows: list[Row]) -> list[Row]:
    """Clean rows that are surely data, and all of one width."""
    filled = [row for row in rows if any(row)]
    if not filled:
        raise NoRows("it is empty. Give a file with a row for each request or count.")
    valued = list(map(has_value, filled))
    body = [row for row, value in zip(filled, valued, strict=True) if value]
    # In a log of words and hashes, a few cells are numbers by chance.
    if not body or (len(filled) > 20 and 2 * len(body) < len(filled) - valued.index(True)):
        body = filled
    body = body[len(body) // 4 :]  # titles and notes may hold numbers too
    width = mode(map(len, body))
    return [row for row in body if len(row) == width]


def grid_table(name: str, blocks: Iterator[list[Row]], notes: list[str]) -> Table:
    """The table in some blocks of rows, of which the first shows its layout."""
    first = next(blocks, [])
    head, filled, cells = [], 0, 0
    for row in first:
        head.append(list(map(clean, row)))
        filled, cells = filled + any(head[-1]), cells + len(row)
        if filled >= (SAMPLE_ROWS if cells < 100 * SAMPLE_ROWS else 20):
            break
    body = body_of(head)
    width = len(body[0])
    kinds = [column_kind(cells) for cells in transpose(body, width)]
    start, headed = _lone_header(head) if width == 1 else _header(head, body, kinds)
    header = _names(head[start - 1], kinds) if headed else None
    width = len(header) if header else width
    data = [row for row in head[start:] if any(row)]
    if not data:
        raise NoRows("it has a header but no rows. Export it again with its data.")
    if all(map(has_value, body)):
        data = [row for row in data if has_value(row)] or data
    if header and not any(map(is_known, header)) and set(kinds) <= {"text", "empty"}:
        notes.append(f"took row {start} for the header. If it is a request, add a header.")
    elif not header and any(len(row) == width and not _is_comment(row) for row in head[:start]):
        notes.append(f"took the rows above row {start + 1} for titles. If not, add a header.")
    read = partial(_chunks, chain([first[start:]], blocks), first[start - 1] * headed, width, notes)
    return Table(name, header, transpose(data, width), read, start, notes=notes)


def _is_comment(row: Row) -> bool:
    return not any(row) or row[0].startswith("#")


def _names(row: Row, kinds: list[str]) -> Row:
    """A header without its comment sign, and without the blanks of trailing separators."""
    names = list(row)
    if re.fullmatch(r"#(\w+:|fields)?", names[0]) and len(names) > len(kinds):
        del names[0]
    names[0] = re.sub(r"^#\s*(?=\w)", "", names[0]) if is_known(names[0]) else names[0]
    while not names[-1] and (len(names) > len(kinds) or kinds[len(names) - 1] == "empty"):
        names.pop()
    return names


def _header(rows: list[Row], body: list[Row], kinds: list[str]) -> tuple[int, bool]:
    """Where the data start, and whether the row before is a header."""
    anchors = [index for index, kind in enumerate(kinds) if kind in ("date", "unix")][:1]
    anchors = anchors or [index for index, kind in enumerate(kinds) if kind == "number"]
    fewest = min(sum(map(bool, row)) for row in body)
    used = sum(kind != "empty" for kind in kinds)
    candidates, first = [], None
    for index, row in enumerate(rows):
        cells = [row[column] if column < len(row) else "" for column in anchors]
        size = sum(map(bool, row))
        if has_value(cells) and all(cell_kind(cell) != "text" for cell in cells) and cells[0]:
            first = index if first is None else first
            if size >= fewest:
                break
        elif size and size + (not row[0]) >= max(used - 1, min(used, 2)):
            names = sum(cell_kind(cell) == "text" for cell in row)
            known = len(row) <= len(kinds) + 1 and any(map(is_known, row))
            if known or not _is_data(row, rows[index + 1 :], len(kinds)):
                candidates.append((size + names, known, index))
            else:
                first = index if first is None else first
                break
            if not anchors and (known or not _is_comment(row)):
                break
    return (max(candidates)[-1] + 1, True) if candidates else (first or 0, False)


def _is_data(row: Row, later: list[Row], width: int) -> bool:
    """Whether a row's words are like those below them, and so are no names."""
    others = [other for other in later if other != row and len(other) == len(row) == width]
    below = {
        column: [other[column] for other in others if cell_kind(other[column]) == "text"]
        for column, cell in enumerate(row)
        if cell_kind(cell) == "text"
    }
    if any(row[column] in words for column, words in below.items()):
        return True
    # Hexadecimal ids and codes are numbers in some rows and words in others.
    usual = all(len(words) >= max(2, 0.1 * len(others)) for words in below.values())
    return bool(below) and usual and has_value(row)


def _lone_header(rows: list[Row]) -> tuple[int, bool]:
    """As `_header`, for one column, where only the word itself can show a name."""
    filled = [index for index, row in enumerate(rows) if any(row)]
    for index in filled:
        if len(rows[index]) == 1 and is_known(rows[index][0]):
            return index + 1, True
        if not (_is_comment(rows[index]) or " " in " ".join(rows[index])) or index > 10:
            break
    first = next((index for index in filled if not _is_comment(rows[index])), filled[0])
    word = re.fullmatch(r"[^\W\d]+( [^\W\d]+)*", rows[first][0])
    headed = bool(word) and rows[first] not in rows[first + 1 :]
    return first + headed, headed


def _chunks(
    blocks: Iterator[list[Row]], header: Row, width: int, notes: list[str], columns: Sequence[int]
) -> Iterator[Chunk]:
    pick = itemgetter(*columns, columns[0])  # with one index, it would not give a tuple
    for number, (rows, following) in enumerate(pairwise(chain(blocks, [[]]))):
        lengths = Counter(map(len, rows))
        last = next((index for index in reversed(range(len(rows))) if any(rows[index])), 0)
        cut = len(rows[last]) == max(columns) + 1 < width and lengths[len(rows[last])] == 1
        if cut and not following:
            notes.append("its last row has fewer cells than the others, and may be cut short.")
        if set(lengths) == {width} and header not in rows:
            picked = list(map(pick, rows))
        else:
            picked = [_fault(row, header, width) or pick(row) for row in rows]
        chunk = Chunk.from_rows(picked, len(columns) + 1)
        for index, cell in enumerate(chunk.columns.pop()):
            if not cell.strip() and not "".join(rows[index]).strip():
                chunk.faults[index] = Fault.BLANK
        for end in [0] * (number == 0) + [last] * (not following):
            if _is_total(rows[end]):
                chunk.faults[end] = Fault.TOTAL
        yield chunk


def _is_total(row: Row) -> bool:
    dated = any(cell_kind(clean(cell)) in ("date", "unix") for cell in row)
    total = len(row) > 1 and TOTAL.fullmatch(clean(row[0]))
    return bool(total and total["sure"]) and not dated


def _fault(row: Row, header: Row, width: int) -> Fault:
    """What is wrong with a row. A short one is padded."""
    if header and row == header:
        return Fault.HEADER
    if len(row) < width and row and row[0].startswith("#"):
        return Fault.BLANK
    if len(row) == 1 < width and cell_kind(clean(row[0])) == "text":
        return Fault.UNREADABLE
    row.extend([""] * (width - len(row)))
    return Fault.TOO_WIDE if "".join(row[width:]).strip() else Fault.NONE
