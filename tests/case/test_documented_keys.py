"""The tables of keys in the manual say exactly what the schema says."""

import json
import re

import pytest
from conftest import ROOT

from femcache import Case
from femcache.case.tables import tables_in
from femcache.models.registry import BUILT_IN
from femcache.models.schedule import Schedule


def rows(schema, prefix=""):
    for name, field in schema.model_fields.items():
        # The channel's keys are those of popularity, and are listed once.
        key = (
            prefix + {"popularity": "AXIS"}.get(name, name)
            if prefix == "states."
            else prefix + (field.alias or name)
        )
        forms = tables_in(field.annotation)
        if key == "states.channel":
            continue
        if forms and key not in ("catalogue.contents.popularity", "catalogue.contents.initial"):
            for form in forms:
                yield from rows(form, f"{key}.")
        elif key != "model":
            assert field.description, key
            default = "required" if field.is_required() else f"`{json.dumps(field.default)}`"
            meaning = field.description.replace("|", r"\|")
            unit = field.json_schema_extra["unit"]
            yield f"| `{key}` | {default.replace('`null`', '')} | {unit} | {meaning} |"


def table_under(heading):
    text = (ROOT / "docs" / "cases.md").read_text()
    section = re.split(r"\n#+ ", text.split(f"# {heading}\n")[1])[0]
    return [line for line in section.splitlines() if line.startswith("| `")]


@pytest.mark.parametrize(
    ("heading", "schema"),
    [
        ("Keys", Case),
        ("Parameters that vary in time", Schedule),
        *((f"`{n}`", m) for n, m in BUILT_IN.items()),
    ],
)
def test_manual_lists_every_key(heading, schema):
    assert table_under(heading) == list(rows(schema))
