"""The generated parts of the manual are current, and leave out no key, option or data file."""

import json
import re
import runpy

import pytest
from conftest import ROOT, invoke
from evidence import DATA, table

from femcache.case.tables import tables_in
from femcache.games.tiers.schema import TiersCase

generate = runpy.run_path(str(ROOT / "docs" / "generate.py"))
PAGES = {page: page.read_text(encoding="utf-8") for page in sorted(ROOT.glob("docs/**/*.md"))}
PARTS = [part for text in PAGES.values() for part in generate["PART"].finditer(text)]


def arguments(kind):
    return [part[3].split() for part in PARTS if part[2] == kind]


def test_every_part_is_current():
    stale = [page.name for page, text in PAGES.items() if generate["current"](text) != text]
    assert not stale, "run docs/generate.py"


def test_an_edited_part_is_noticed_and_the_prose_is_kept():
    page = "Before.\n\n<!-- table lattice-orders -->\n| wrong |\n<!-- end -->\n\nAfter.\n"
    lines = generate["current"](page).splitlines()
    assert (lines[0], lines[-1]) == ("Before.", "After.") and "| wrong |" not in lines
    assert f"| `lq-1d` | {table('lattice-orders')[0]['order']} |" in lines


def test_every_figure_and_every_schema_is_shown_once():
    files = sorted(path.stem for path in DATA.glob("*.csv") if path.stem != "figures")
    assert sorted(name for (name,) in arguments("table")) == files
    topics = {row["key"].partition(".")[0] for row in table("figures")}
    assert sorted(topic for each in arguments("figures") for topic in each) == sorted(topics)
    assert sorted(each[0] for each in arguments("keys")) == sorted(generate["SCHEMAS"])


@pytest.mark.parametrize("name", generate["SCHEMAS"])
def test_the_reference_explains_every_key(name):
    schema, text = generate["SCHEMAS"][name].model_json_schema(), generate["keys"](name)
    tables = [schema, *schema.get("$defs", {}).values()]
    wanted = {key for each in tables for key in each.get("properties", ())}
    listed = set(".".join(re.findall(r"^\| `(.*?)` \|.*\| \S.* \|$", text, re.M)).split("."))
    assert wanted and wanted - listed <= {"channel"}  # which is AXIS


def test_the_reference_gives_the_defaults_of_a_two_tier_case():
    def default(field):
        if field.is_required():
            return "required"
        return "" if field.default is None else f"`{json.dumps(field.default)}`"

    expected = {
        f"{name}.{key}": default(field)
        for name, declared in TiersCase.model_fields.items()
        for key, field in tables_in(declared.annotation)[0].model_fields.items()
    }
    found = re.findall(r"^\| `([\w.]+)` \| ([^| ]*)", generate["keys"]("tiers"), re.M)
    assert dict(found) == expected


@pytest.mark.parametrize("command", ["solve", "study refine", "replay"])
def test_the_reference_has_every_option_that_help_prints(command):
    printed = re.findall(r"^  (-[\w-]+)", invoke([*command.split(), "--help"]).stdout, re.M)
    section = generate["commands"]().split(f"### `{command} ")[1].split("###")[0]
    assert set(printed) - set(re.findall(r"[`/](-[\w-]+)", section)) == {"--help"}
