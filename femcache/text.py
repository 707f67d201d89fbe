"""Decoding users' text files, and writing their text where it could be taken for code."""

import codecs
from pathlib import Path

from femcache.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes show; UTF-8 where they show none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 still shows in the zero half of each ASCII character.
    quarter = len(head) // 4
    if head[1::2].count(0) > quarter:
        return "utf-16-le"
    if head[0::2].count(0) > quarter:
        return "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """A whole file with Unix line ends. Bytes that are not Unicode become U+FFFD."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    text = data.decode(detect_encoding(data[:4096]), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def csv_text(text: str) -> str:
    """Users' text for a CSV cell, so that a spreadsheet does not run it as a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def visible(text: str) -> str:
    """Users' text with what cannot be seen, or would steer a terminal, spelt out as in Python."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def counted(number: int, noun: str) -> str:
    """Such as "1 content" or "1,200 contents"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
