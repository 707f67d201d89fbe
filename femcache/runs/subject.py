"""The *subject* of a solve, which is one content or a catalogue."""

from pathlib import Path

from femcache.case import Case
from femcache.runs.arguments import Start, check_start, guess_from
from femcache.runs.catalogue import Contents, solve_catalogue
from femcache.runs.content import CheckedCase, solve_content
from femcache.runs.job import Job
from femcache.runs.progress import Report, silent

type Subject = CheckedCase | Contents


def checked(job: Job, case: Case, ranks_per_solve: int | None = None, groups: int = 1) -> Subject:
    """Check a case for a solve on one of so many groups of the job's ranks."""
    ranks = job.comm.size // groups
    if case.catalogue:
        return Contents.checked(case, ranks, job.memory, job.comm, ranks_per_solve)
    return CheckedCase.checked(case, ranks, job.memory, job.comm)


def problems_of(subject: Subject) -> dict[str, CheckedCase]:
    """The distinct problems by id. That of a lone content is empty."""
    return subject.problems if isinstance(subject, Contents) else {"": subject}


def solve_into(
    job: Job,
    subject: Subject,
    folder: Path,
    resume: bool,
    force: bool,
    start: Start,
    report: Report = silent,
    shares: bool = False,
    temporary: bool = False,
) -> None:
    """Leave a result in a folder. The options are as for `solve_content`."""
    if isinstance(subject, Contents):
        solve_catalogue(job, subject, folder, resume, force, start, report, shares)
    else:
        check_start(start, subject.plan.problem.formulas)
        guess = guess_from(start)
        solve_content(job, subject, folder, resume, force, guess, report, shares, temporary)
