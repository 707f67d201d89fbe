"""CSV and its kin: finding what parts the cells."""

import re
from collections.abc import Iterator
from statistics import mode

from femcache.demand.reading.formats.grid import Row, body_of, grid_table, has_value
from femcache.demand.reading.formats.lines import Lines
from femcache.demand.reading.formats.splitting import Splitter, split_head
from femcache.demand.reading.roles.names import is_known
from femcache.demand.reading.table import Table
from femcache.demand.reading.values.kinds import clean
from femcache.errors import InputError

# A comma or a space also occurs inside the cells of other files, so they come last.
_SEPARATORS = ("::", "\t", ";", "|", ",", " ")


def delimited_table(lines: Lines, separator: str | None) -> Table:
    if re.match(r"\s*<[?!a-zA-Z]", "".join(lines.head[:1])):
        raise InputError("it looks like markup, not a table. Save it as CSV.")
    separator = separator or _separator(lines.head)
    width = len(body_of(_rows(separator, lines.head))[0])
    splitter = Splitter(separator, width, _is_plain(separator, lines.head))

    def blocks() -> Iterator[list[Row]]:
        yield from splitter.rows(lines.blocks)
        if splitter.stray:
            lines.notes.append(
                f"a quote encloses no cell, and was read as text (first: {splitter.stray[:60]!r}). "
                'If it should, close it, and write a quote inside a cell as "".'
            )

    table = grid_table("delimited text", blocks(), lines.notes)
    # Where commas part the cells, the decimal mark is seldom one.
    table.decimal = "." if separator == "," else None
    if separator == "::" and not table.header and table.kinds[3:] == ["unix"]:
        table.fixed = {"content": 1, "time": 3}  # user::item::rating::time, as in MovieLens
    return table


def _rows(separator: str, head: list[str]) -> list[Row]:
    return [list(map(clean, row)) for row in split_head(Splitter(separator), head)]


def _separator(head: list[str]) -> str:
    """The separator that sets a date or a number apart in most rows, and also splits a header."""
    scores, headed, even = {}, set(), []
    for separator in _SEPARATORS:
        rows = _rows(separator, head) if any(separator in line for line in head) else []
        split = [row for row in rows if len(row) > 1]
        # In a long list of ids, a few hold a separator by chance.
        rare = len(rows) > 20 and 2 * len(split) < len(rows)
        if not split or (rare and sum(len(row) > 1 for row in rows[-5:]) < 3):
            continue
        widths = [len(row) for row in split if has_value(row)]
        # Titles have spaces, and may outnumber the rows of a short table.
        scores[separator] = len(widths) / (4 if separator == " " else 1)
        names = [row for row in rows[:20] if any(row) and not has_value(row)]
        if widths and separator != " " and mode(widths) in map(len, names):
            headed.add(separator)
        width = mode(map(len, split))
        if separator != " " or sum(len(row) == width for row in rows) > 0.9 * len(rows):
            even.append(separator)
        if len(rows[0]) == width and sum(map(is_known, rows[0])) > max(1, width / 2):
            return separator  # the first row names the columns beyond doubt
    if head and is_known(head[0]) and head[0].strip().isidentifier() and not headed:
        return ","  # one column, whose ids may hold anything
    if best := max(scores.values(), default=0):
        likely = [separator for separator in scores if scores[separator] >= 0.7 * best]
        return max(likely, key=headed.__contains__)
    return next(iter(even), ",")


def _is_plain(separator: str, head: list[str]) -> bool:
    """Whether a file leaves its quotes as they come, as logs with tabs or spaces do."""
    if separator in ",;":
        return False
    edge = re.escape(separator)
    cell = re.compile(rf'(?<![^{edge}]) *"(?:[^"]|"")*+" *(?![^{edge}])')
    quoted = sum(bool(cell.search(line)) for line in head)
    strays = any('"' in cell.sub("", line) for line in head)
    return not quoted or (strays and 3 * quoted < len(head))
