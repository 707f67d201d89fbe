"""The manual's figures, read from its pages, so that a test holds what a reader is told."""

import re
from decimal import Decimal

import pytest
from conftest import ROOT


def table(page, first_columns):
    """The cells, row by row, of the table whose header starts so. Code loses its backticks."""
    text = (ROOT / page).read_text()
    lines = text[text.index(f"\n| {first_columns} |") :].split("\n\n")[0].strip().splitlines()
    return [[cell.strip(" `*") for cell in line.split("|")[1:-1]] for line in lines[2:]]


def sentence(page, words):
    """The figures that stand for each {} in `words`, wherever the page breaks its lines."""
    pattern = re.escape(words).replace(r"\{\}", r"(−?\d[\d.,]*(?:e-\d+)?%?)")
    found = re.search(pattern, " ".join((ROOT / page).read_text().split()))
    assert found, f"{page} no longer says: {words}"
    return found.groups()


def _read(figure):
    """A printed figure's value, and half a unit of its last digit."""
    number = Decimal(figure.rstrip("%").replace(",", "").replace("−", "-"))
    number = number.scaleb(-2 if figure.endswith("%") else 0)
    return float(number), 10.0 ** number.as_tuple().exponent * 0.500001  # a tie may go either way


def rounds_to(figure):
    """Equal to whatever would be printed as `figure`."""
    value, half = _read(figure)
    return pytest.approx(value, abs=half)


def ceiling(figure):
    """The most that would be printed as `figure`."""
    return sum(_read(figure))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
