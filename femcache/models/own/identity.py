"""What tells one user's model from another: its code, with what that imports, and its numbers.

Results store this hash, so how it is made is part of their format.
"""

import ast
import functools
import hashlib
import importlib.util
import json
import keyword
import sys
import sysconfig
from collections.abc import Sequence
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from femcache.case import Case
from femcache.models.agent import METHODS, SAMPLES, ModelAgent, StatedAgent, has_own
from femcache.models.base import Model, State
from femcache.models.general import Agent
from femcache.problem.timeline import middles

_STANDARD = Path(sysconfig.get_path("stdlib"))
_GUARDS = ("__name__ == '__main__'", "'__main__' == __name__")


class Source(NamedTuple):
    """A module's file, and what it held when it was read."""

    path: Path
    text: bytes

    @property
    def is_package(self) -> bool:
        return self.path.name == "__init__.py"


class Code(NamedTuple):
    """The source of a user's model, laid out as it can be imported from one folder."""

    files: dict[str, bytes]
    """By relative path. Empty if Python kept no source, as for a class typed at its prompt."""
    entry: str
    """The file that has the class."""
    name: str
    """The class's name there."""
    stand_in: str = ""
    """Without files, a hash of the class as it is in memory."""

    @classmethod
    def of(cls, sources: dict[str, Source], name: str, stem: str | None = None) -> Self:
        """From modules of which the last has the class. `stem` names that one, if nothing does."""
        modules = list(sources)
        if stem is not None:
            taken = {each for module in sources for each in imported_names(module, sources[module])}
            stem = stem if stem.isidentifier() and not keyword.iskeyword(stem) else "model"
            while stem in taken or stem == "__init__":
                stem += "_"
            modules[-1] = stem
        files = {}
        for module, source in zip(modules, sources.values(), strict=True):
            package = source.is_package and module != stem
            files[module.replace(".", "/") + ("/__init__.py" if package else ".py")] = source.text
        return cls(files, list(files)[-1], name)

    def digest(self) -> str:
        """A hash that ignores where the files are, their comments and their layout."""
        texts = sorted(map(_normal, self.files.values()))
        return hashlib.sha256(json.dumps([self.name, self.stand_in, texts]).encode()).hexdigest()


def code_of(model: Model | Agent) -> Code | None:
    """The code that a model was built from; None for a built-in one."""
    return model._notes.get(Code)


def model_hash(case: Case, model: Model | Agent) -> str | None:
    """A hash of a user's model as a case uses it; None for a built-in one."""
    if (code := code_of(model)) is None:
        return None
    return hashlib.sha256(json.dumps([code.digest(), _behaviour(case, model)]).encode()).hexdigest()


@functools.lru_cache(256)
def _normal(text: bytes) -> str:
    with suppress(SyntaxError):  # in a module that is named, but never imported
        return ast.unparse(statements(text))
    return text.hex()


def _behaviour(case: Case, model: Model | Agent) -> list[object]:
    """The formulas at fixed points. They show a change in what the code reads, such as a file."""
    with np.errstate(all="ignore"):
        rows = _of_agent(case, model) if isinstance(model, Agent) else _of_model(case, model)
    return [_rounded(np.nan_to_num(np.asarray(row, dtype=float))) for row in rows]


def _of_agent(case: Case, model: Agent) -> list[Any]:
    random, levels = np.random.default_rng(0), model.time_levels(case.time.horizon, 8)
    times = random.choice(np.union1d(levels, middles(levels)), SAMPLES)
    now = StatedAgent(model, case.states).at(times)
    state, control = now.sample(random)
    means = control | state | now.aggregates(state, control, {})
    crowd = {name: np.full(SAMPLES, np.mean(x)) for name, x in means.items()}
    rows = [np.full(SAMPLES, high - low) for low, high in now.controls().values()]
    for method in METHODS:
        rows += getattr(now, method)(state, control, crowd).values()
    there, fields = {name: x[::-1] for name, x in state.items()}, now.fields(state, control, crowd)
    return rows + [now.kernel(field, state, there) for field in fields.values() if field.kernel]


def _of_model(case: Case, model: Model) -> list[Any]:
    shares = np.sqrt([2, 3, 5, 7, 11])[:, None] * np.arange(1, SAMPLES + 1) % 1
    ranges = zip(case.states.filled.ranges.items(), shares, strict=False)
    state = {name: low + (high - low) * share for (name, (low, high)), share in ranges}
    now = ModelAgent(model, case.states.filled).at(case.time.horizon * shares[3])
    low, high = now.controls()["control"]
    control = low + (high - low) * shares[4]
    crowd = now.call("aggregates", now.state(state), control)
    rows = [low, high, *now.storage_drift(state, crowd), now.control_cost(state, crowd)(control)]
    rows.append(sum(now.call("state_costs", now.state(state), crowd).values()))
    rows += now.terminal_cost(state, {}, crowd).values()
    rows += [crowd[name] for name in sorted(crowd) if name not in State._fields]
    for name in (name for name in case.states.meshed if has_own(type(model), name)):
        drift, volatility = now.motion(name, state[name])
        rows += [drift + np.zeros(SAMPLES), np.abs(volatility) + np.zeros(SAMPLES)]
    return rows


def _rounded(values: np.ndarray) -> object:
    """To six digits of the largest, as processors differ in the last few."""
    size = np.abs(values).max()
    return (f"{size:.5e}", np.rint(values / size * 1e6).astype(int).tolist()) if size > 1e-14 else 0


@functools.lru_cache(256)
def statements(text: bytes) -> ast.Module:
    """What importing a module runs: all but its `if __name__ == "__main__"`. Do not change it."""
    body: list[ast.stmt] = []
    for node in ast.parse(text).body:
        main = isinstance(node, ast.If) and ast.unparse(node.test) in _GUARDS
        body += node.orelse if main and isinstance(node, ast.If) else [node]
    return ast.Module(body, [])


@functools.lru_cache(256)
def imported_names(name: str, source: Source) -> list[str]:
    """The modules that a module may import, anywhere in it, with the packages above them."""
    package = name if source.is_package else name.rpartition(".")[0]
    found = [package]
    with suppress(SyntaxError):  # running the module explains that
        for node in ast.walk(statements(source.text)):
            if isinstance(node, ast.Import):
                found += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    relative = "." * node.level + (node.module or "")
                    base = importlib.util.resolve_name(relative, package)
                    found += [f"{base}.{alias.name}" for alias in node.names]
    parts = [each.split(".") for each in found if each]
    return sorted({".".join(words[: k + 1]) for words in parts for k in range(len(words))})


def own_sources(name: str, source: Source) -> dict[str, Source]:
    """A module and the user's modules that it reaches, each after those that it imports."""
    found: dict[str, Source] = {}
    seen = {name}

    def visit(module: str, own: Source) -> None:
        for other in imported_names(module, own):
            if other not in seen:
                seen.add(other)
                if (path := _locate(other)[0]) and is_own(other, path, name):
                    with suppress(OSError):
                        visit(other, Source(path, path.read_bytes()))
        found[module] = own

    visit(name, source)
    return found


def is_own(name: str, path: Path, entry: str) -> bool:
    """Whether a module is the user's: not installed, or else in the package of the `entry`."""
    package = name.partition(".")[0]
    if path.suffix != ".py" or package in ("femcache", "__main__"):
        return False
    installed = {"site-packages", "dist-packages"} & {*path.parts} or path.is_relative_to(_STANDARD)
    return not installed or package == entry.partition(".")[0]


def _locate(name: str) -> tuple[Path | None, Sequence[str]]:
    """A module's file, and the folders of its submodules."""
    if name in sys.modules:
        members = getattr(sys.modules[name], "__dict__", {})
        file, folders = members.get("__file__"), members.get("__path__")
    else:
        parent, _, last = name.rpartition(".")
        spec = PathFinder.find_spec(last, list(_locate(parent)[1]) if parent else None)
        file, folders = (spec.origin, spec.submodule_search_locations) if spec else (None, None)
    return Path(file) if file else None, folders or ()
