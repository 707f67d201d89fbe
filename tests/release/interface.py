"""Print all that users rely on in the femcache that Python imports, one item a line.

    python tests/release/interface.py [names] [options] [keys] [outputs]

A line is `KIND OWNER ITEM TRAIT...`.
"""

import ast
import contextlib
import importlib
import inspect
import io
import json
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import typing
from pathlib import Path

import typer
from pydantic import BaseModel

from femcache import Case
from femcache.case.reading import examples
from femcache.case.tables import tables_in
from femcache.cli import build_app

STORED = Path(__file__).resolve().parents[1] / "results" / "format-1"

PACKAGES = (
    "",
    ".models",
    ".demand",
    ".report",
    ".results.export",
    ".placement",
    ".games",
    ".games.tiers",
)
IMPORTED = {".runs.response": ["deviation_gains"]}
"""What the manual shows of modules that have no `__all__`."""
PROTOCOLS = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__"}

SMALL = "--set states.storage.cells=16"
UNCHECKED = "--set solver.check_stability=false"
ZIPF = "--set catalogue.zipf.contents=2"
NOISY = "--set network.noise_dbm=-100 --set network.user_density=1e-5"
CACHES = "--set tiers.0.cache=1 --set tiers.1.cache=1"
# Each runs with --json, in this order. A folder that bears a command's label holds its files.
COMMANDS = {
    "doctor": "doctor",  # before MPI starts here, since it starts a job of its own
    "example": "example lq-1d",
    "solve": f"solve fran-1d {SMALL} -o solve",
    "solve-catalogue": f"solve fran-catalogue {SMALL} {ZIPF} -o solve-catalogue",
    # Fine enough to show an order, which is null otherwise.
    "study-refine": "study refine lq-1d --set states.storage.cells=96 -o study-refine",
    "study-sweep": f"study sweep fran-1d {SMALL} --vary model.sinr=50,100 -o study-sweep",
    "report": "report solve -o report",
    "export": "export stored/content --time 0 -o export",
    "export-catalogue": "export stored/catalogue --time 0 -o export-catalogue",
    "mesh-generate": "mesh generate lq-2d --set mesh.simplices=true -o a.vtu",
    "mesh-convert": "mesh convert a.vtu b.msh",
    "mesh-inspect": "mesh inspect b.msh",
    "demand": "demand sample:zipf --top 1 -o demand",
    "demand-ambiguous": "demand dates.csv",
    "replay": "replay generate:zipf --capacity 2 --nodes 2 --set demand.periods=3 "
    f"--set demand.requests=40 {SMALL} -o replay",
    "replay-curve": "replay sizes.csv --size size --capacity 1kB --capacity 2kB --policy lru",
    "play": "play solve --nodes 20 --baseline all --gap-nodes 4 --steps 20 -o play",
    "play-catalogue": "play solve-catalogue --nodes 20 --baseline idle --gap-nodes 4 --steps 20",
    "tiers": f"tiers tiers-paper --set popularity.files=4 {CACHES} {NOISY} --simulate 10 -o tiers",
    "tiers-catalogue": f"tiers tiers.toml {CACHES} "
    """--set 'popularity={catalogue="solve-catalogue", times=[1.0]}'""",
    "dry-run": "solve fran-1d --dry-run",
    "solve-accuracy": f"solve lq-1d {UNCHECKED} --set solver.accuracy=0.1 -o accurate",
    "solve-capacity": f"solve lq-capacity {SMALL} {UNCHECKED} -o shared",
    "study-anarchy": f"study anarchy lq-1d {SMALL} -o study-anarchy",
    "study-equilibria": f"study equilibria lq-1d {SMALL} --starts 0 -o study-equilibria",
}


def names():
    modules = {
        suffix: importlib.import_module(f"femcache{suffix}") for suffix in (*PACKAGES, *IMPORTED)
    }
    public = {
        (f"femcache{suffix}", name): getattr(module, name)
        for suffix, module in modules.items()
        for name in IMPORTED.get(suffix) or module.__all__
        if hasattr(module, name)
    }
    classes = {thing for thing in public.values() if inspect.isclass(thing)}
    for (package, name), thing in public.items():
        yield "name", package, name
        owner = f"{package}.{name}"
        if inspect.isclass(thing):
            yield from _members(owner, thing)
            if not issubclass(thing, (BaseModel, BaseException)):
                yield from _parameters(owner, thing)
            elif issubclass(thing, BaseModel) and thing is not Case:  # `keys` lists a case's
                yield from _keys(owner, thing)
        elif inspect.isfunction(thing):
            yield from _parameters(owner, thing)
            result = inspect.signature(thing).return_annotation
            if inspect.isclass(result) and _is_ours(result) and result not in classes:
                yield from _members(f"{owner}()", result)
    for policy in modules[".placement"].POLICIES:
        yield "choice", "femcache.placement.POLICIES", policy


def _is_ours(kind):
    return kind.__module__.startswith("femcache")


def _parameters(owner, function, bound=False):
    for position, each in enumerate(list(inspect.signature(function).parameters.values())[bound:]):
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind)
        traits = [f"position={position}"] * (each.kind <= each.POSITIONAL_OR_KEYWORD)
        traits += ["keyword"] * (each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY))
        traits += ["optional"] * bool(stars or each.default is not each.empty)
        yield "parameter", owner, stars or each.name, *traits


def _members(owner, kind):
    found = set()
    for base in kind.__mro__:
        if _is_ours(base):
            found |= {*vars(base), *inspect.get_annotations(base), *_assigned(base)}
        elif base.__module__ == "collections.abc":
            found |= set(vars(base))
        elif base is tuple or issubclass(base, BaseException):
            yield "base", owner, base.__name__
    for name in sorted(found - set(dir(BaseModel)) if issubclass(kind, BaseModel) else found):
        if name in PROTOCOLS or not name.startswith("_"):
            member = inspect.getattr_static(kind, name, None)
            method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
            yield "member", owner, name, "method" if method else "attribute"
            if method and _is_ours(member) and name not in PROTOCOLS:
                yield from _parameters(
                    f"{owner}.{name}", getattr(kind, name), inspect.isfunction(member)
                )
    for name in sorted(getattr(kind, "__abstractmethods__", ())):
        yield "abstract", owner, name


def _assigned(kind):
    """The attributes that a class gives to `self`."""
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind)))):
        stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if stored and ast.unparse(node.value) == "self":
            yield node.attr


def options(command=None, owner="femcache"):
    command = command or typer.main.get_command(build_app())
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        traits = ["flag" if getattr(each, "is_flag", False) else "value"]
        traits += ["repeats"] * each.multiple + ["optional"] * (not each.required)
        for name in [arguments.index(each)] if each in arguments else each.opts:
            yield "option", owner, name, *traits
    for name, inner in getattr(command, "commands", {}).items():
        yield "command", owner, name
        yield from options(inner, f"{owner}.{name}")


def keys():
    from femcache.demand import two_scale_requests, zipf_requests
    from femcache.games.tiers.schema import TiersCase
    from femcache.models.registry import BUILT_IN
    from femcache.models.schedule import Schedule
    from femcache.placement import replay

    yield from _keys("case", Case)
    yield from _keys("schedule", Schedule)
    yield from _keys("tiers", TiersCase)
    for name, model in BUILT_IN.items():
        yield from _keys(f"model:{name}", model)
    for name in examples():
        yield "choice", "example", name
    # A replay reports every key of its network, and a generator's keys are its parameters.
    network = replay(zipf_requests(periods=2), 1, "lru", network={})
    for name in network.details["network"]:
        yield "key", "replay.network", name, "optional"
    for law, generator in {"zipf": zipf_requests, "two-scale": two_scale_requests}.items():
        for _, _, name, *traits in _parameters(law, generator):
            yield "key", f"generate:{law}.demand", name, *{"optional"}.intersection(traits)


def _keys(owner, schema):
    for name, field in schema.model_fields.items():
        key = field.alias or name
        traits = [f"choice={choice}" for choice in _choices(field.annotation)]
        yield "key", owner, key, *traits, *["optional"] * (not field.is_required())
        forms = tables_in(field.annotation)
        for form in forms:
            # The forms of a table go by their first keys, so that one more form is an addition.
            label = f"[{next(iter(form.model_fields))}]" if key in ("channel", "popularity") else ""
            yield from _keys(f"{owner}.{key}{label * (len(forms) > 1)}", form)


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def outputs():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(STORED, "stored")
        Path("dates.csv").write_text("time,content\n01/02/2020,a\n03/04/2020,b\n")
        Path("sizes.csv").write_text("time,content,size\n1,a,600\n2,b,600\n3,a,600\n")
        shutil.copy(examples()["tiers-paper"], "tiers.toml")
        app = build_app()
        for label, command in COMMANDS.items():
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                app([*shlex.split(command), "--json"], standalone_mode=False)
            yield from _json(label, json.loads(printed.getvalue()))
            yield from _files(Path(label))


def _files(folder):
    for path in sorted(folder.glob("**/[!.]*.*")):
        if path.suffix == ".npz":  # work in progress
            continue
        name = _without_hashes(str(path))
        yield "file", *name.split("/", 1)
        if path.suffix == ".json":
            yield from _json(name, json.loads(path.read_text()))
        elif path.suffix == ".csv":
            for column in path.read_text().partition("\n")[0].split(","):
                yield "column", name, column


def _without_hashes(text):
    return re.sub(r"[0-9a-f]{16}", "HASH", text)


def _json(owner, item, path=""):
    types = {
        dict: "table",
        list: "list",
        str: "text",
        bool: "boolean",
        int: "number",
        float: "number",
    }
    if path:
        yield "json", owner, _without_hashes(path), *[types.get(type(item))] * (item is not None)
    if isinstance(item, dict):
        for key, value in item.items():
            yield from _json(owner, value, f"{path}.{key}")
    elif isinstance(item, list):
        for value in item:
            yield from _json(owner, value, f"{path}[]")


PARTS = {part.__name__: part for part in (names, options, keys, outputs)}


def lines(part):
    found = (" ".join(str(word).replace(" ", "_") for word in item) for item in PARTS[part]())
    return list(dict.fromkeys(found))


if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print(*lines(part), sep="\n")
