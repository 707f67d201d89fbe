"""CSV and its kin: finding what parts the cells, and splitting lines into them."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from statistics import mode

from femcache.demand.reading.evidence import is_known
from femcache.demand.reading.formats.grid import Row, body_of, grid_table, has_value
from femcache.demand.reading.packing import Lines
from femcache.demand.reading.table import Table
from femcache.demand.reading.values import clean, is_value
from femcache.support.errors import InputError

_MOST_LINES = 2000  # of one quoted cell
# A comma or a space also occurs inside the cells of other files, so they come last.
_SEPARATORS = ("::", "\t", ";", "|", ",", " ")


class Splitter:
    """Splits as CSV does, but a quote that breaks its rules, or would swallow rows, is text.

    `width` is the table's number of cells, once known. With `plain`, a line that has so many
    keeps all its quotes, as in a log that never quotes.
    """

    def __init__(self, separator: str, width: int | None = None, plain: bool = False) -> None:
        self.separator, self.width, self.plain = separator, width, plain
        self.stray: str | None = None
        """The first line with an opening quote that was taken as text."""
        end = r"(?: +|\Z)" if separator == " " else rf"(?:{re.escape(separator)}|\Z)"
        pad = "" if separator == " " else " *"
        quoted = r' *"(?P<quoted>(?:[^"]|"")*+)'
        well = rf'{quoted}"{pad}({end})'
        bare = rf"([^\n]*?)({end})"
        # As in "one"|"two, three", or "a \"word\", and more".
        loose = rf'( *"(?:\\"|[^\n])*?"{pad})({end})'
        self._strict = re.compile(f"{well}|{bare}")
        self._loose = re.compile(f"{well}|{loose}|{bare}")
        self._open = re.compile(rf"{quoted}\Z")

    def rows(self, blocks: Iterator[list[str]]) -> Iterator[list[Row]]:
        """The rows of each block. A quoted cell may run on into later blocks."""
        for block in blocks:
            if self.separator == " ":
                block = [line.strip() for line in block]
            rows = self._at_once(block)
            if rows is None:
                rows, waiting = [], deque(block)
                while waiting:
                    rows.append(self._row(waiting, blocks))
            yield rows

    def _at_once(self, lines: list[str]) -> list[Row] | None:
        """The usual block, in which each line is a well-formed row."""
        if not any('"' in line for line in lines):
            return list(map(self._literal, lines))
        if len(self.separator) == 1 and not self.plain:
            with suppress(csv.Error):
                options = {"delimiter": self.separator, "skipinitialspace": True, "strict": True}
                rows = list(csv.reader(lines, **options))  # type: ignore[arg-type]
                if len(rows) == len(lines) and set(map(len, rows)) <= {0, self.width}:
                    return rows
        return None

    def _row(self, waiting: deque[str], blocks: Iterator[list[str]]) -> Row:
        line = waiting.popleft()
        row, is_open = self._alone(line)
        if not is_open:
            return row
        text, alike = line, 0
        for taken in range(1, _MOST_LINES):
            if taken > len(waiting):
                waiting.extend(next(blocks, ()))
            if taken > len(waiting) or alike >= 3:
                break
            more = waiting[taken - 1]
            text += "\n" + more
            alike += self._resembles(row, more)
            if '"' not in more.replace('""', ""):
                continue
            whole, is_open = self._cells(text, self._loose)
            if whole is not None and not is_open:
                full = len(row) == self.width if self.width else len(row) >= len(whole)
                if full and 2 * alike >= len(re.findall(r"\n[^\n]", text)):
                    break
                for _ in range(taken):
                    waiting.popleft()
                return whole
            if not is_open:
                break
        self.stray = self.stray or line
        return row

    def _alone(self, line: str) -> tuple[Row, bool]:
        """A line as one row, and whether it ends inside quotes."""
        if self.separator == " ":
            line = line.strip()
        literal = self._literal(line)
        if '"' not in line:
            return literal, False
        row, is_open = self._cells(line, self._loose)
        assert row is not None
        if self.plain and len(literal) == self.width and '""' not in line:
            return literal, is_open
        if self.width in (None, len(row)):
            return row, is_open
        strict = self._cells(line, self._strict)[0] or row
        if len(strict) == self.width:
            return strict, is_open
        if len(literal) == self.width and len(strict) < self.width:  # two strays, on one line
            self.stray = self.stray or line
            return literal, is_open
        return row, is_open

    def _resembles(self, row: Row, line: str) -> bool:
        """Whether a line is a row like this one: as wide, and with a value where it has one."""
        other = self._alone(line)[0]
        if len(other) != len(row) or self.width not in (None, len(row)):
            return False
        values = [index for index, cell in enumerate(row) if is_value(cell.strip())]
        return not values or any(is_value(other[index].strip()) for index in values)

    def _literal(self, line: str) -> Row:
        if self.separator == " ":
            return list(filter(None, line.split(" ")))
        return line.split(self.separator)

    def _cells(self, text: str, pattern: re.Pattern[str]) -> tuple[Row | None, bool]:
        """The cells, or None if a line break lies outside quotes; and whether one stays open."""
        cells, at, is_open = [], 0, False
        while True:
            is_open = is_open or bool(self._open.match(text, at))
            if not (match := pattern.match(text, at)):
                return None, is_open
            cell, end = (group for group in match.groups() if group is not None)
            cells.append(cell if match["quoted"] is None else cell.replace('""', '"'))
            if not end:
                return cells, is_open
            at = match.end()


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
    return [list(map(clean, row)) for row in next(Splitter(separator).rows(iter([head])))]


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
