"""From a TOML file and `--set` overrides to a checked schema, with errors that name the key."""

import copy
import re
import tomllib
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from femcache.support.errors import InputError, suggest
from femcache.support.text import MOST_NESTING, parsed, read_text, too_deep

_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*[\w"'-]+[ \t]*){200}""")


class Table(BaseModel):
    """A TOML table: unknown keys, NaN and values of another type are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def parameter(meaning: str, unit: str = "1", **rules: Any) -> Any:
    """Declare a parameter of a model, which becomes a key of the case's `[model]` table.

    Args:
        meaning: What it is, in one sentence.
        unit: Its unit; "1" is a pure number.
        **rules: Those of pydantic's `Field`, such as `default`, `gt` and `le`.

    Returns:
        A field, to assign to an annotated attribute of the class.

    Example:
        reward: float = parameter("Worth of a served request.", "cost", ge=0)
    """
    return Field(description=meaning, json_schema_extra={"unit": unit}, **rules)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, however an editor saved it."""
    text = read_text(path)
    try:
        tables = _loads(text, path)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        raise InputError(
            f"{path}: not valid TOML: {error}: {line!r}. Write each key once, as key = value, "
            "with text in straight quotes and numbers with a decimal point."
        ) from None
    # A legacy code page does no harm in comments, but a name read from one would be a guess.
    if "\ufffd" in repr(tables):
        raise InputError(f"{path}: a key or value is not Unicode text. Save the file as UTF-8.")
    return tables


def parse_value(text: str) -> Any:
    """A TOML value typed on the command line; anything else is text, so names need no quotes."""
    try:
        return _loads(f"value = {text}", f"{text:.40}…")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def _loads(text: str, source: object) -> dict[str, Any]:
    if _ENDLESS_KEY.search(text):  # the parser's time grows with the square of a key's parts
        raise too_deep(source)
    return parsed(tomllib.loads, text, source)


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """`a.b=VALUE` strings as a mapping from dotted keys to values."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: write it as KEY=VALUE, like time.horizon=2.")
        overrides[key.strip()] = parse_value(text)
    return overrides


def with_overrides(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with each dotted key set, or removed by `None`. A number indexes a list from 0."""
    result = parsed(copy.deepcopy, dict(tables), "the case")
    for dotted, value in overrides.items():
        *parents, last = dotted.split(".")
        if len(parents) >= MOST_NESTING:
            raise too_deep(f"{dotted:.40}…")
        table: Any = result
        for part in parents:
            slot = _slot(table, part, dotted)
            table = table.setdefault(slot, {}) if isinstance(table, dict) else table[slot]
        slot = _slot(table, last, dotted)
        if value is None and isinstance(table, dict):
            table.pop(slot, None)
        else:
            table[slot] = parsed(_plain, value, dotted)
    return result


def _plain(value: Any) -> Any:
    """NumPy values and tuples as the types that TOML has."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _slot(table: Any, part: str, dotted: str) -> Any:
    if isinstance(table, dict):
        return part
    if not isinstance(table, list):
        raise InputError(f"cannot set {dotted}: '{part}' lies under a value, not under a table.")
    if not part.isdecimal() or int(part) >= len(table):
        raise InputError(f"cannot set {dotted}: '{part}' must be an index below {len(table)}.")
    return int(part)


def validate[T: BaseModel](schema: type[T], tables: Any, source: object, under: str = "") -> T:
    """Check tables against a schema. `source` and `under` (a dotted key) place them in errors."""
    try:
        return schema.model_validate(tables)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        problems = sorted(error.errors(), key=lambda p: p["type"] != "extra_forbidden")
        lines = [f"{source}: {_describe(schema, problem, under)}" for problem in problems]
        raise InputError("\n".join(lines)) from None


def _describe(schema: type[BaseModel], problem: ErrorDetails, under: str) -> str:
    location = problem["loc"]
    key = ".".join(str(part) for part in (under, *location) if part != "")
    fields = _fields(schema, location[:-1])
    if problem["type"] == "extra_forbidden":
        return f"{key}: unknown key. {suggest(str(location[-1]), fields)}"
    if problem["type"] == "missing":
        meaning = getattr(fields.get(str(location[-1])), "description", None)
        return f"{key}: missing. Add it{f': {meaning}' if meaning else '.'}"
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}" if key else str(problem["ctx"]["error"])
    if problem["type"] in ("model_type", "dict_type"):
        return f"{key} = {problem['input']!r}: it should be a table, like {{ key = value }}."
    return f"{key} = {problem['input']!r}: {problem['msg'].replace('Input', 'it', 1)}."


def _fields(schema: type[BaseModel], location: Iterable[str | int]) -> Mapping[str, Any]:
    """The keys of the table that `location` leads to, whichever of its forms it takes."""
    fields = schema.model_fields
    for part in location:
        if isinstance(part, str) and part in fields:
            forms = tables_in(fields[part].annotation)
            fields = {key: field for form in forms for key, field in form.model_fields.items()}
    return {field.alias or key: field for key, field in fields.items()}


def tables_in(annotation: Any) -> list[type[BaseModel]]:
    """The schemas that a key's type names."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for part in typing.get_args(annotation) for table in tables_in(part)]
