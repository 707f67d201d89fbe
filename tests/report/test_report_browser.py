"""The report as Chromium lays it out, on a phone and on a desktop."""

import html
import json
import os
import re
import shutil

import pytest
from conftest import UNCHECKED

import femcache
from femcache.report import write_report

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --hide-scrollbars --dump-dom"
)
# The page is in a frame, since a window cannot be as narrow as a phone.
MEASURE = """
onload = () => {
  const page = frames[0].document, box = element => element.getBoundingClientRect();
  const shown = [...page.querySelectorAll("figure svg")].filter(each => box(each).width);
  document.body.textContent = JSON.stringify({
    width: page.documentElement.scrollWidth,
    answer: box(page.querySelector(".answer")).bottom,
    scales: shown.map(each => box(each).width / each.viewBox.baseVal.width),
    drawn: shown.every(each => box(each.firstChild).width),
    figures: page.querySelectorAll("figure").length,
  });
};
"""
FONT = 8 / 72 * 125  # a figure's lettering in pixels, where it is not scaled

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH"),
    pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning"),
]


@pytest.fixture(scope="module", params=["solution", "catalogue"])
def page(request, tmp_path_factory):
    keys = UNCHECKED | {"states.storage.cells": 24, "output.snapshots": 5}
    if request.param == "catalogue":
        keys["catalogue.contents"] = [{"id": "/a/long/path" * 12}, {"id": "b"}]
    result = femcache.solve("fran-1d", overrides=keys)
    return write_report(result, tmp_path_factory.mktemp("page"), top=1)[0].read_text()


@pytest.mark.parametrize("width", [390, 1280])
def test_the_report_fits_and_can_be_read(launch, page, width, tmp_path):
    frame = f'<iframe width="{width}" height="700" srcdoc="{html.escape(page)}"></iframe>'
    (tmp_path / "a.html").write_text(f'<meta charset="utf-8"><script>{MEASURE}</script>{frame}')
    flags = [*FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    printed = launch(CHROMIUM, *flags, (tmp_path / "a.html").as_uri()).stdout
    found = json.loads(re.search(r"<body>(\{.*\})", printed)[1])
    assert found["width"] <= width and found["answer"] < 700
    assert found["drawn"] and FONT * min(found["scales"]) >= 10
    assert (len(found["scales"]) > found["figures"]) == (width == 390)
