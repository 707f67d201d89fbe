"""A text file as blocks of lines."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain

from femcache.demand.reading.packing import Stream
from femcache.demand.reading.table import SAMPLE_ROWS
from femcache.errors import InputError
from femcache.text import detect_encoding

_BLOCK, _SAMPLE_CHARACTERS, _LONGEST_LINE = 1 << 20, 400_000, 20_000_000
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19]")
_DOCUMENTS = (b"%PDF-", b"\x89PNG", b"\xd0\xcf\x11\xe0", b"\xff\xd8\xff")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("femcache-1252", _as_windows_1252)


def is_text(head: bytes, encoding: str | None) -> bool:
    """Whether a file's first bytes are nearly free of control characters."""
    text = head.decode(encoding or detect_encoding(head[:4096]), "replace")
    text = text.strip("\0") or text  # rotating a log that is being written pads it with zeros
    return len(_CONTROLS.findall(text)) <= 0.02 * len(text) and not head.startswith(_DOCUMENTS)


class Lines:
    """Lines without their ends. `head` has the first ones, and `blocks` yields all, once."""

    def __init__(self, stream: Stream, encoding: str | None) -> None:
        self.notes: list[str] = []
        rest = self._split(self._decode(stream, encoding))
        first: list[str] = []
        for block in rest:
            first += block
            if len(first) >= 20:
                break
        self.blocks = chain([first], rest)
        self.head: list[str] = []
        size = 0
        for line in first:
            if line.strip():
                self.head.append(line)
                size += len(line)
            if len(self.head) >= (SAMPLE_ROWS if size < _SAMPLE_CHARACTERS else 20):
                break

    def _decode(self, stream: Stream, encoding: str | None) -> Iterator[str]:
        name = encoding or detect_encoding(stream.head[:4096]).removesuffix("-sig")
        decoder = codecs.getincrementaldecoder(name)()
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        for data in chain(iter(lambda: stream.data.read(_BLOCK), b""), [b""]):
            try:
                text = decoder.decode(data, final=not data)
            except UnicodeError as error:
                if encoding or name != "utf-8":
                    raise InputError(
                        f"cannot decode it ({error}). Give the right --encoding."
                    ) from None
                self.notes.append(
                    "its encoding is not UTF-8; read the other bytes as Windows-1252. "
                    "If ids look wrong, give --encoding, like cp1251 or gbk."
                )
                decoder.errors = "femcache-1252"
                text = decoder.decode(data, final=not data)
            # Files that were joined have a byte-order mark each.
            yield newlines.decode(text, final=not data).replace("\ufeff", "").replace("\0", "")

    @staticmethod
    def _split(texts: Iterator[str]) -> Iterator[list[str]]:
        rest = ""
        for text in texts:
            *lines, rest = (rest + text).split("\n")
            if len(rest) > _LONGEST_LINE:
                raise InputError(
                    f"a line has over {_LONGEST_LINE:,} characters. Give each row its own line."
                )
            if lines:
                yield lines
        if rest := rest.removesuffix("\x1a"):  # which ends a file of DOS
            yield [rest]
