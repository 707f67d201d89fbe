"""The distinct equilibria of a game, and their branches as a parameter varies.

An equilibrium of a catalogue is one of each content. Under a capacity they must also hold at the
price that they cause together.
"""

import functools
import heapq
import itertools
import math
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femcache.case import Case, read_case
from femcache.case.catalogue import Price
from femcache.problem.fields import regridded
from femcache.problem.timeline import interpolate
from femcache.results.solution import open_result
from femcache.runs.arguments import Guesses, price_from
from femcache.runs.content import CheckedCase, Subject
from femcache.runs.job import Job, farm, group_count
from femcache.runs.progress import condensed, warn
from femcache.runs.solving import solve_into
from femcache.runs.storing.replacing import remove_result, result_files
from femcache.runs.studies.study import Study, mean_aggregates, point_of, solutions_of
from femcache.solver.equilibrium.equilibria import APART, MOST_EQUILIBRIA, Candidate, explore
from femcache.solver.game import Aggregates
from femcache.support.errors import InputError
from femcache.support.text import counted

_PLACE = "equilibria"

type Crowds = dict[str, Aggregates]
"""The aggregates of each content, by its id."""

type Choices = dict[str, list[Candidate]]
"""The equilibria of each distinct problem on a coarse mesh, by its id."""


class Found(NamedTuple):
    """A stored equilibrium."""

    folder: str
    summary: dict[str, Any]
    crowds: Crowds
    means: Aggregates
    price: Price | None
    warnings: list[str]


def equilibria(study: Study, ranges: dict[str, list[Any]], starts: int) -> dict[str, Any]:
    """Search on a coarse mesh, then solve and store each equilibrium on the case's own.

    Args:
        ranges: At most one key, with the values at which to search.
        starts: As for `explore`.
    """
    if len(ranges) > 1:
        raise InputError("study equilibria follows branches along one key. Give --vary once.")
    case, settings = study.case, [{key: x} for key in ranges for x in ranges[key]] or [{}]
    subjects = [
        study.checked(read_case(case, setting | {"solver.check_stability": True}))
        for setting in settings
    ]
    with study.claimed():
        points, doubts = [], []
        choices = _choices(study, [each.problems for each in subjects], starts)
        for number, (subject, own) in enumerate(zip(subjects, choices, strict=True), start=1):
            prefix = f"{_PLACE}/{number}-" if ranges else f"{_PLACE}/"
            point, left = _solved(study, subject, own, starts, prefix)
            points.append(point)
            doubts += left + _beyond_reach(own)
        branches = _branches(case, points)
        rows: list[dict[str, Any]] = [
            setting | {"branch": branches[found.folder], "folder": found.folder} | found.summary
            for setting, point in zip(settings, points, strict=True)
            for found in point
        ]
        curves = {
            found.folder: {name: found.means[name].tolist() for name in ("time", case.states._main)}
            for found in (() if ranges else points[0])
        }
        study.run.job.on_root(lambda: _remove_others(study.run.folder, set(branches)))
        converged = [row for row in rows if row["converged"]]
        result = study.finish(
            "equilibria", rows, keys=[*ranges], equilibria=converged, curves=curves
        )
    told = {found.folder: found.warnings for point in points for found in point}
    warn(case.source, *condensed(told, "equilibria"), *dict.fromkeys(doubts))
    return result


def _choices(study: Study, points: list[dict[str, CheckedCase]], starts: int) -> list[Choices]:
    """Search each content along all the points that have it, on a group of ranks.

    Each point's search starts from its neighbours' equilibria too, first one way, then back.
    """
    names = list(dict.fromkeys(name for point in points for name in point))
    groups = group_count(study.run.job.comm.size, len(names), None)

    def work(group: Job, name: str) -> dict[int, list[Candidate]]:
        def search(k: int, count: int | None, known: list[Candidate]) -> list[Candidate]:
            hints = [candidate.aggregates for candidate in known]
            return explore(points[k][name].plan, group.comm, group.poll, count, hints)

        label = f"content {name!r}, " if name else ""
        having = [k for k, point in enumerate(points) if name in point]
        found, last = {}, list[Candidate]()
        for done, k in enumerate(having, start=1):
            found[k] = last = search(k, starts, last)
            line = f"point {done} of {len(having)}: {len(last)} found on a coarse mesh"
            study.run.report(label + line, done / len(having))
        for later, k in itertools.pairwise(reversed(having)):
            if len(found[k]) < len(found[later]):
                found[k] = search(k, None, [*found[k], *found[later]])
        return found

    found = dict(zip(names, farm(study.run.job, groups, names, work), strict=True))
    return [{name: found[name][k] for name in point} for k, point in enumerate(points)]


def _combined(subject: Subject, choices: Choices) -> list[Crowds]:
    """The cheapest ways to take one candidate of each problem. Equal contents take the same."""
    copies = Counter(subject.firsts.values())
    best: list[tuple[float, Crowds]] = [(0.0, {})]
    for name in subject.problems:
        ways = [
            (cost + copies[name] * each.cost, crowds | {name: each.aggregates})
            for cost, crowds in best
            for each in choices[name]
        ]
        # Rounding keeps the order of equal costs the same on every machine.
        best = heapq.nsmallest(MOST_EQUILIBRIA, ways, lambda way: round(way[0], 9)) or best
    return [crowds for _, crowds in best]


def _beyond_reach(choices: Choices) -> list[str]:
    counts = {name: len(each) for name, each in choices.items() if len(each) > 1}
    if len(counts) > 1 and math.prod(counts.values()) > MOST_EQUILIBRIA:
        return [
            f"{len(counts)} contents have several equilibria, such as {next(iter(counts))!r}, and "
            f"only the {MOST_EQUILIBRIA} cheapest combinations are solved. Study a content alone "
            "to see all of its own."
        ]
    if MOST_EQUILIBRIA in counts.values():
        return [f"the search stops at {MOST_EQUILIBRIA} equilibria. There may be more."]
    return []


def _solved(
    study: Study, subject: Subject, choices: Choices, starts: int, prefix: str
) -> tuple[list[Found], list[str]]:
    """Solve from the candidates, and say what is left open. Those that merge are listed once."""
    run, case, kept, doubts = study.run, subject.case, list[Found](), []
    guesses = [Guesses(crowds) for crowds in _combined(subject, choices)]
    unpriced = len(guesses)
    for index, guess in enumerate(guesses):  # which may grow
        name = f"{prefix}{index + 1}"
        run.report(f"solving {name}", index / len(guesses))
        read = functools.partial(_read, run.folder, name)
        old = run.job.on_root(read) if run.resume else None
        # An earlier search with other starts may have numbered them otherwise.
        rivals = {k: each.contents for k, each in enumerate(guesses) if each.price == guess.price}
        same = old is None or [*rivals][_nearest(case, old.crowds, [*rivals.values()])] == index
        solve_into(run.part(name, resume=run.resume and same, start=guess), subject)
        found = run.job.on_root(read)
        assert found is not None
        if any(_distance(case, found.crowds, each.crowds) <= APART for each in kept):
            continue
        kept.append(found)
        if index < unpriced and found.price and not found.price.is_free:
            # At this price the contents may have equilibria that they lack without one.
            problems = {name: x.priced(found.price) for name, x in subject.problems.items()}
            (others,) = _choices(study, [problems], starts)
            ways = _combined(subject, others)
            ways.pop(_nearest(case, found.crowds, ways))
            room = 2 * MOST_EQUILIBRIA - len(guesses)
            guesses += [Guesses(crowds, found.price) for crowds in ways[:room]]
            doubts += _beyond_reach(others)
            if ways[room:]:
                doubts.append(f"the search stops after {len(guesses)} solves. There may be more.")
    if case.catalogue and case.catalogue.capacity:
        # A combination need not survive the price that it causes, and that is no failure.
        settled = [each for each in kept if each.summary["converged"]] or kept
        if lost := len(kept) - len(settled):
            doubts.append(
                f"no price that just fills catalogue.capacity was found for "
                f"{counted(lost, 'combination')} of the contents' equilibria. So the list may lack "
                "one that is unstable at a fixed price, and that only the capacity holds in place."
            )
        kept = sorted(settled, key=lambda each: each.summary["cost"])
    return kept, doubts


def _read(path: Path, name: str) -> Found | None:
    with suppress(InputError):
        result = open_result(path / name)
        told = [message for message in result.warnings if "study equilibria" not in message]
        crowds = {content: each._guess() for content, each in solutions_of(result).items()}
        summary = point_of(result).summary
        return Found(name, summary, crowds, mean_aggregates(result), price_from(result), told)
    return None


def _branches(case: Case, points: list[list[Found]]) -> dict[str, int]:
    """A number for each equilibrium's folder. It keeps that of its like at the point before."""
    fresh = itertools.count(1)
    numbers = {found.folder: next(fresh) for found in points[0]}
    for before, now in itertools.pairwise(points):
        old, new = ([found.crowds for found in point] for point in (before, now))
        for index, found in enumerate(now):
            like = before[_nearest(case, found.crowds, old)]
            mutual = _nearest(case, like.crowds, new) == index
            same = mutual and like.summary["stable"] == found.summary["stable"]
            numbers[found.folder] = numbers[like.folder] if same else next(fresh)
    return numbers


def _nearest(case: Case, crowds: Crowds, others: list[Crowds]) -> int:
    return int(np.argmin([_distance(case, crowds, other) for other in others]))


def _distance(case: Case, first: Crowds, second: Crowds) -> float:
    """That of the content which differs most."""
    shared = first.keys() & second.keys()
    return max((_gap(case, first[name], second[name]) for name in shared), default=math.inf)


def _gap(case: Case, first: Aggregates, second: Aggregates) -> float:
    """The root mean square of the difference in time, in the aggregate that differs most."""
    times, distances = np.linspace(0, 1, 65), []
    for name in first.keys() & second.keys() - {"time"}:
        one, other = (
            interpolate(times * each["time"][-1], each["time"], each[name], ())
            for each in (first, second)
        )
        size = np.ptp(case.states.ranges[name]) if name in case.states.meshed else 0.0
        size = size or max(1.0 if one.ndim == 1 else 1e-300, np.abs(one).max())
        distances.append(np.sqrt(np.mean((one - regridded(other, one.shape[1:])) ** 2)) / size)
    return float(max(distances))


def _remove_others(path: Path, kept: set[str]) -> None:
    """Remove merged equilibria and those of earlier runs, but no folder that a user added to."""
    for folder in list((path / _PLACE).glob("*/")):
        files = {path for path in folder.rglob("[!.]*") if not path.is_dir()}
        if f"{_PLACE}/{folder.name}" not in kept and files and files <= {*result_files(folder)}:
            remove_result(folder)
