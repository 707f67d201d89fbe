"""Lines into cells, where a quote may enclose a cell or be a stray character of it."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from femcache.demand.reading.values.kinds import is_value

type Row = list[str]

_MOST_LINES = 2000  # of one quoted cell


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


def split_head(splitter: Splitter, lines: list[str]) -> list[Row]:
    return list(chain.from_iterable(splitter.rows(iter([lines]))))
