"""A delimited text file as records, and its columns in little memory."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice, repeat
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from femcache.errors import InputError
from femcache.text import detect_encoding

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FOREIGN = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x28\xb5\x2f\xfd", b"%PDF", b"\x89")
_CHUNK_CELLS, _REMEMBERED = 30_000, 500_000
_STAND_IN = "\x1f"  # for a separator of several characters, which csv does not take
_TEXT = np.dtypes.StringDType()


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("femcache-1252", _as_windows_1252)


class Column(NamedTuple):
    """Cell i holds `texts[codes[i]]`, so that a text that recurs is mostly parsed once."""

    codes: NDArray[np.int32]
    texts: NDArray[Any]


@dataclass(frozen=True)
class TextFile:
    """A file and how to split it. `legacy` reads bytes that are not UTF-8 as Windows-1252."""

    path: Path
    separator: str = ","
    encoding: str | None = None
    legacy: bool = False
    quoted: bool = True

    @contextmanager
    def lines(self) -> Iterator[Iterator[str]]:
        try:
            if self.path.is_fifo():
                raise InputError("it is a pipe, which can be read only once. Save it to a file.")
            with self.path.open("rb") as raw:
                magic = raw.read(8)
            if magic.startswith(_FOREIGN):
                raise InputError("it is a workbook, archive or other binary file. Save it as CSV.")
            opener = next((_PACKED[key] for key in _PACKED if magic.startswith(key)), open)
            with opener(self.path, "rb") as stream:
                encoding = self.encoding or detect_encoding(stream.read(4096))
                stream.seek(0)
                errors = "femcache-1252" if self.legacy else "strict"
                try:
                    text = io.TextIOWrapper(stream, encoding, errors)
                except LookupError:
                    raise InputError(
                        f"--encoding {encoding} is unknown. Give one like utf-8, cp1252 or gbk."
                    ) from None
                yield chain([text.readline().removeprefix("\ufeff")], text)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"cannot read it ({cause}). Check the path and the file.") from None

    def split(self, lines: Iterator[str], strict: bool = True) -> Any:
        """A `csv.reader` of the lines."""
        separator = self.separator
        if len(separator) > 1:
            lines = (line.replace(self.separator, _STAND_IN) for line in lines)
            separator = _STAND_IN
        elif separator == " ":
            lines = (line.strip() for line in lines)
        return csv.reader(
            lines,
            delimiter=separator,
            quoting=csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE,
            skipinitialspace=True,
            strict=strict,
        )

    def columns(
        self, groups: Sequence[Sequence[int]], start: int, width: int
    ) -> tuple[list[Column], list[int]]:
        """Each group of columns, row by row from record `start`; and the rows that are too wide."""
        growing = [_GrowingColumn(self.separator) for _ in groups]
        too_wide: list[int] = []
        done = 0
        with self.lines() as lines:
            records = islice(self.split(lines), start, None)
            while True:
                rows: list[list[str]] = []
                try:
                    rows.extend(islice(records, _CHUNK_CELLS // width + 1))
                except csv.Error as error:
                    raise csv.Error(f"row {start + done + len(rows) + 1}: {error}") from None
                if not rows:
                    break
                if set(map(len, rows)) != {width}:
                    too_wide += [done + index for index in _square(rows, width)]
                for column, group in zip(growing, groups, strict=True):
                    column.extend(np.array(list(map(itemgetter(*group), rows)), object).ravel())
                done += len(rows)
        return [column.finish() for column in growing], too_wide


class _GrowingColumn:
    def __init__(self, separator: str) -> None:
        self.separator = separator
        self.codes: list[NDArray[np.int32]] = []
        self.texts: list[NDArray[Any]] = []
        self.known: dict[str, int] = {}
        self.size = 0

    def extend(self, cells: NDArray[Any]) -> None:
        import pandas as pd

        local, distinct = pd.factorize(cells)
        codes = np.fromiter(map(self.known.get, distinct, repeat(-1)), np.int32, len(distinct))
        new = codes < 0
        texts = distinct[new]
        codes[new] = self.size + np.arange(len(texts))
        if self.size < _REMEMBERED:  # times hardly recur, and would fill the memory
            self.known.update(zip(texts, codes[new].tolist(), strict=True))
        self.size += len(texts)
        self.codes.append(codes[local])
        texts = np.strings.strip(texts.astype(_TEXT))
        if len(self.separator) > 1:  # a quoted cell may have held it
            texts = np.strings.replace(texts, _STAND_IN, self.separator)
        self.texts.append(texts)

    def finish(self) -> Column:
        column = Column(np.concatenate(self.codes), np.concatenate(self.texts))
        self.codes, self.texts, self.known = [], [], {}
        return column


def _square(rows: list[list[str]], width: int) -> Iterator[int]:
    """Pad short rows. Empty the rows with text beyond `width`, and yield their indices."""
    for index, row in enumerate(rows):
        if len(row) < width:
            row.extend([""] * (width - len(row)))
        elif "".join(row[width:]).strip():
            rows[index] = [""] * width
            yield index
