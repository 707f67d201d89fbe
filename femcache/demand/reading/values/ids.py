"""Numbering the ids of contents, users and nodes."""

import re
from collections.abc import Iterable
from itertools import count, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femcache.demand.reading.values.kinds import clean

_REQUEST = re.compile(r"[A-Z]{3,9} (.+) HTTP/[\d.]+")


class Ids:
    """The distinct ids of one role, over all files, in order of first appearance."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._numbers: dict[str, int] = {}

    def number(self, cells: NDArray[Any]) -> NDArray[np.int32]:
        """Each cell's index in `names`, which grows."""
        import pandas as pd

        local, distinct = pd.factorize(cells, use_na_sentinel=False)
        texts = as_texts(distinct)
        if cells.dtype.kind in "iu" and not self.names:  # spares a trace's millions the dict
            self.names = texts
            return local.astype(np.int32)
        numbers = self._numbers
        numbers.update(zip(self.names[len(numbers) :], count(len(numbers))))
        codes = np.fromiter(map(numbers.get, texts, repeat(-1)), np.int32, len(texts))
        for index in np.flatnonzero(codes < 0).tolist():
            name = _id(texts[index])
            codes[index] = numbers.setdefault(name, len(numbers))
            if len(numbers) > len(self.names):
                self.names.append(name)
        return codes[local]

    def blank(self, codes: NDArray[np.int32]) -> NDArray[np.bool_]:
        return codes == self._numbers.get("", -1)

    def among(self, codes: NDArray[np.int32], wanted: Iterable[str]) -> NDArray[np.bool_]:
        """Where `codes` stand for one of the wanted ids."""
        return np.fromiter(map(set(wanted).__contains__, self.names), bool, len(self.names))[codes]

    def close(self) -> None:
        """Free the memory that numbering takes."""
        self._numbers = {}


def _id(text: str) -> str:
    """A whole HTTP request line stands for its URL, whatever the method and the protocol."""
    text = clean(text)
    return match[1] if " HTTP/" in text and (match := _REQUEST.fullmatch(text)) else text


def as_texts(values: NDArray[Any]) -> list[str]:
    """Stored values as a text file would hold them. Whole numbers have no decimal point."""
    if values.dtype.kind == "f":
        return ["" if x != x else repr(x).removesuffix(".0") for x in values.tolist()]
    if values.dtype.kind == "M":
        return np.where(np.isnat(values), "", np.datetime_as_string(values, "auto")).tolist()
    if values.dtype.kind == "O":
        return values.tolist()
    parts = np.array_split(values, len(values) // 100_000 + 1)
    return [str(number) for part in parts for number in part.tolist()]


def natural(name: str) -> tuple[str, str]:
    """A key that sorts n2 before n10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name
