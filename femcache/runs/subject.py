"""The *subject* of a solve, which is one content or a catalogue."""

from typing import NamedTuple

from femcache.case import Case
from femcache.case.contents import is_idle, list_contents
from femcache.models import Model
from femcache.models.contents import as_typed, content_cases, on_cut
from femcache.models.registry import model_class
from femcache.runs.content import CheckedCase
from femcache.runs.job import Job, group_count


class Subject(NamedTuple):
    """The contents of a case, which have passed every check. The id of a lone one is empty."""

    case: Case
    problems: dict[str, CheckedCase]
    """The distinct ones, by the id of the first content that has each."""
    firsts: dict[str, str | None]
    """For each content, the id of its problem, or None if it is idle."""
    groups: int
    """How many problems are solved at once."""
    warnings: list[str]


def checked(job: Job, case: Case, ranks: int, ranks_per_solve: int | None = None) -> Subject:
    """Check a case for a solve on so many ranks. Every rank of the job calls this."""
    if not case.catalogue:
        problem = CheckedCase.checked(case, ranks, job.memory, job.comm)
        return Subject(case, {"": problem}, {"": ""}, 1, [])
    listed = {content.id: content for content in list_contents(case)}
    cases = content_cases(case, list(listed.values()))
    firsts: dict[str, str | None] = {}
    by_digest: dict[str, str] = {}
    for name, own in cases.items():
        # An agent may have costs that depend on neither popularity nor storage.
        idle = is_idle(own) and issubclass(model_class(own), Model)
        firsts[name] = None if idle else by_digest.setdefault(own.digest(), name)
    groups, problems = group_count(ranks, len(by_digest), ranks_per_solve), {}
    for name in by_digest.values():
        with as_typed(case, listed[name]):
            problems[name] = CheckedCase.checked(cases[name], ranks // groups, job.memory, job.comm)
    # Zipf's law stretches the first content most, so one warning will do.
    cut = (on_cut(case, listed[name], own.model) for name, own in problems.items())
    return Subject(case, problems, firsts, groups, next(filter(None, cut), []))
