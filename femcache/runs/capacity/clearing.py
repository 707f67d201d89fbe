"""Finding the price: on coarse meshes first, and at last on the contents' own."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from femcache.case.catalogue import Price
from femcache.case.schema import or_noise
from femcache.results.catalogue import mean_storage
from femcache.results.format import CHECKPOINT
from femcache.results.solution import open_result
from femcache.runs.arguments import price_from
from femcache.runs.capacity.ascent import Ascent, Periods, State
from femcache.runs.capacity.subproblems import Subproblem, foresight
from femcache.runs.content import CheckedCase, Subject
from femcache.runs.job import Job, farm
from femcache.runs.storing.checkpoint import load_objects, save_objects
from femcache.runs.storing.folder import Run
from femcache.runs.storing.replacing import remove_searches
from femcache.solver.equilibrium.search import Search
from femcache.solver.method import Sizes
from femcache.support.errors import InputError

# These are shares of the capacity.
_LIMIT = 1e-3  # the most that a converged catalogue exceeds it by
_IDLE = 1e-2  # the most that it pays for and leaves empty
_TOLERANCE = 1e-4  # unless the case asks for more
_COARSE_TOLERANCE = 2e-3  # about the difference between two meshes
_ENOUGH = _LIMIT / 4  # for a search that has stalled

_NOISE = 0.02  # what the contents' own residuals may add to that of the price
_PATIENCE = 25  # rounds without progress; a fifth of them where the residual is small enough
_FAILURES = 3  # rounds in which the contents' own searches may fail
_MOST_PERIODS, _MOST_HALVINGS = 256, 2
_HOPELESS = 1e4  # times the highest cost scale: no node minds its own costs at such a price
_TIMES = 2049  # at which the stored results are held to the capacity
_MOST_DISCOUNT = 30.0  # times the horizon; later charges are lost in the rounding of earlier ones


class DualAscent:
    """The search for the price of one catalogue. Every rank makes the same calls.

    Args:
        digest: The catalogue's, for its checkpoint.
    """

    _state: State

    def __init__(self, run: Run, subject: Subject, capacity: float, digest: str) -> None:
        self._run, self._job, self._report = run, run.job, run.report
        self._subject, self._case = subject, subject.case
        self._capacity, self._digest = capacity, digest
        copies = Counter(subject.firsts.values())
        self._named = {
            name: Subproblem(run, name, problem, copies[name])
            for name, problem in subject.problems.items()
        }
        self._subproblems = list(self._named.values())
        self._job.on_root(self._check)
        cost_scale = np.array(
            self._job.on_root(lambda: [each.cost_scale() for each in self._subproblems])
        )
        shares = np.array([each.space * each.span / capacity for each in self._subproblems])
        self._fullness, self._ceiling = shares.sum(), _HOPELESS * cost_scale.max(initial=0.0)
        # A first guess: charges as high as the cost scale move all storage across its range.
        self._gain = float(np.sum(shares / cost_scale)) / foresight(self._case.time)

    def clear(self) -> dict[str, CheckedCase]:
        """Search on from the folder's checkpoint, or else from the start's price.

        Returns:
            The problems to store, at the price that was found or else at the best that was tried.
            Where it is 0 they are those of the catalogue without a capacity.

        Raises:
            InputError: If no price can keep the capacity.
        """
        saved = self._job.on_root(lambda: load_objects(self._run.folder / CHECKPOINT))
        if saved["price"]:
            self._state = State(Ascent(**saved["ascent"]), **saved["price"])
            self._report(f"resuming after {self._state.rounds} prices", 0.0)
        else:
            self._state = self._opening()
        while not self._state.cleared:
            if self._needs_shorter_steps():
                self._halve_steps()
            elif not self._has_stopped():
                self._try()
            elif self._state.depth or self._state.least <= _ENOUGH:
                self._go_on()
            elif self._has_met_a_small_jump():
                self._keep_clear_of_the_jump()
            else:
                break
            self._save()
        if self._price.is_free:
            return self._subject.problems
        price, cleared = self._price, self._state.cleared
        return {name: each.stored(price, cleared) for name, each in self._named.items()}

    def search(self, group: Job, name: str) -> Search | None:
        """What the stored solve of one of those problems starts from."""
        return None if self._price.is_free else self._named[name].search(group, self._state.rounds)

    def judge(self, details: dict[str, Any], places: dict[str, str]) -> None:
        """Add the price, and how well it keeps the capacity, to the details of the manifest.

        Args:
            places: The folder of each solved content's result, by its id.
        """
        case, state, price, summary = self._case, self._state, self._price, details["summary"]
        details["price"] = price.model_dump()
        for entry in details["contents"]:
            if (first := self._subject.firsts[entry["id"]]) is not None:
                entry["size"] = self._named[first].size
        times = np.linspace(0, case.time.horizon, _TIMES)
        total, unresolved = np.zeros(_TIMES), 0.0
        jump = float(state.margins[0]) if case.time.stationary else 0.0
        for name, subproblem in self._named.items():
            solution = open_result(self._run.folder / places[name])
            total += subproblem.space * mean_storage(solution, times)
            if not price.is_free:
                lacking = min(jump * self._capacity / (subproblem.space * subproblem.span), 1.0)
                bends = subproblem.unresolved(solution, self._periods.ends)
                unresolved = max(unresolved, lacking, bends)
        excess = max(float(np.max(total)) / self._capacity - 1, state.excess, 0.0)
        summary |= {
            "price_mean": float(price.means(times[[0, -1]])[0] + price.final / case.time.horizon),
            "capacity_excess": excess,
            "price_iterations": state.rounds,
            "price_residual": state.least + jump,
        }
        # A stored solve may have come to rest in another equilibrium, and leave paid space unused.
        held = self._periods.means(np.interp(self._periods.samples, times, total)) / self._capacity
        idle, failure = float(np.max((1 - state.margins + jump - held) * (state.best > 0))), None
        if not state.cleared or excess > _LIMIT or idle > _IDLE:
            residual = max(summary["residual"], state.least, excess, idle)
            summary |= {"cost_error": None, "aggregates_error": None, "residual": residual}
            over = excess > _LIMIT
            miss = f"exceed it by {excess:.2%}" if over else f"miss it by up to {residual:.2%}"
            failure = (
                "no price was found that just fills catalogue.capacity: at the best, the contents "
                f"{miss}. Add --resume to try further. If that gains nothing, a "
                "content's storage may jump as the price moves, or its own iteration may fail: "
                f"refine states.storage.cells{or_noise(case)}."
            )
        elif summary["cost_error"] is not None:
            error = state.unused / (abs(summary["cost"]) or 1.0)
            summary["cost_error"] += error
            summary["aggregates_error"] += unresolved
            if case.solver.accuracy and summary["cost_error"] > case.solver.accuracy < 10 * error:
                failure = (
                    "solver.accuracy is not reached, as the time steps are too long for the price "
                    "to fill the capacity closely. Raise time.steps."
                )
        if failure:
            summary["converged"] = False
            summary |= {"accuracy_met": False} if case.solver.accuracy else {}
            details["warnings"].insert(0, failure)

    def reopen(self) -> None:
        """Let a resumed run try further."""
        self._state.reopen()
        self._save()

    @property
    def _periods(self) -> Periods:
        time = self._case.time
        return Periods(time, len(self._state.best) - (not time.stationary))

    @property
    def _price(self) -> Price:
        return self._periods.price(self._state.best)

    @property
    def _tolerance(self) -> float:
        solver = self._case.solver
        own = min(_TOLERANCE, 100 * solver.tolerance, (solver.accuracy or 1.0) / 20)
        return _COARSE_TOLERANCE if self._state.depth else own

    def _check(self) -> None:
        """Refuse what can be seen to be wrong with the capacity before any solve."""
        case, time = self._case, self._case.time
        if time.stationary:
            return
        if time.discount * time.horizon > _MOST_DISCOUNT:
            raise InputError(
                f"{case.source}: catalogue.capacity needs time.discount times time.horizon to be "
                f"at most {_MOST_DISCOUNT:g}. Shorten the horizon, or set time.stationary = true."
            )
        initial = sum(each.space * each.initial() for each in self._subproblems)
        if not case.mesh.file and (error := self._overfull(initial)):
            raise error

    def _overfull(self, initial: float, meshed: bool = False) -> InputError | None:
        """The error for a capacity below the total at time 0, exact or as the meshes have it."""
        if self._case.time.stationary or initial <= self._capacity * (1 + _LIMIT / 4):
            return None
        where, finer = (" on their mesh", ", or refine the mesh") if meshed else ("", "")
        return InputError(
            f"{self._case.source}: catalogue.capacity = {self._capacity:g} is less than the "
            f"{initial:.6g} that the contents hold at time 0{where}, which is the sum of size "
            "times mean storage. Raise the capacity, which has the unit of the sizes, or lower the "
            f"mean and the std of states.storage.initial{finer}."
        )

    def _unkeepable(self, held: np.ndarray) -> InputError:
        """The error for contents that hold these shares of the capacity at any price."""
        time = self._periods.samples[held.argmax()]
        when = "" if self._case.time.stationary else f" at time {time:.3g}"
        return InputError(
            f"{self._case.source}: no policy keeps to catalogue.capacity = {self._capacity:g}. At "
            "a price far above all other costs, the contents still hold "
            f"{held.max() * self._capacity:.6g}{when}. Raise the capacity above that, or let the "
            "model discard faster."
        )

    def _opening(self) -> State:
        if not self._subproblems:  # every content is idle, so the price is 0
            free = 0 * Periods(self._case.time, 1).unit_charges
            ascent = Ascent.starting_at(free, self._gain)
            return State(ascent, 0, free, free, [], least=0.0, excess=0.0, cleared=True)
        deepest = max(len(subproblem.methods) for subproblem in self._subproblems) - 1
        depth = deepest if self._case.solver.coarse_start else 0
        sizes: list[Sizes] = [{} for _ in self._subproblems]
        first = price_from(self._run.start) or Price(values=[0.0])
        charges = self._periods_for(depth, sizes).charges(first)
        return State(Ascent.starting_at(charges, self._gain), depth, 0 * charges, charges, sizes)

    def _periods_for(self, depth: int, sizes: Sequence[Sizes]) -> Periods:
        """As many as the time steps of every content can tell apart."""
        if self._case.time.stationary:
            return Periods(self._case.time, 1)
        pairs = zip(self._subproblems, sizes, strict=True)
        steps = min(each.plan(self._job, depth, own).steps for each, own in pairs)
        return Periods(self._case.time, min(max(steps // 2, 1), _MOST_PERIODS))

    def _ask[T](self, method: Callable[..., T], *arguments: Any) -> list[T]:
        """Play the present round: call a method of each `Subproblem`, on a group of ranks."""

        def work(group: Job, subproblem: Subproblem) -> T:
            return method(subproblem, group, self._state.rounds, *arguments)

        return farm(self._job, self._subject.groups, self._subproblems, work)

    def _has_stopped(self) -> bool:
        """Whether there is no more to gain on the present meshes."""
        state = self._state
        return (
            state.least <= self._tolerance
            or state.stalled >= _PATIENCE / (5 if state.least <= _ENOUGH else 1)
            or state.failures >= _FAILURES
            or state.tried >= self._case.solver.max_iterations
        )

    def _needs_shorter_steps(self) -> bool:
        """Whether storage peaks within the periods, and shorter ones are worth their work.

        Otherwise margins keep the peaks down, and leave some of the capacity unused.
        """
        state = self._state
        room = state.halvings < _MOST_HALVINGS and self._periods.number < _MOST_PERIODS
        return bool(room and state.margins.any() and not self._case.time.stationary)

    def _has_met_a_small_jump(self) -> bool:
        """Whether a steady storage jumps across the capacity, from only a little below it.

        Without noise, the agents of a whole cell may tip at one price. The side that keeps the
        capacity then serves, and what it leaves empty counts in the errors.
        """
        state, exact = self._state, self._case.solver.accuracy or not self._case.time.stationary
        return not (exact or state.margins.any()) and state.spare + _LIMIT <= _IDLE

    def _keep_clear_of_the_jump(self) -> None:
        """Aim a little lower still, as a content can rest on either side of it."""
        state = self._state
        state.margins = state.margins + state.spare + _LIMIT
        state.ascent = Ascent.starting_at(state.best, self._gain)
        state.reopen()

    def _halve_steps(self) -> None:
        state, before = self._state, self._periods
        self._report("halving the time steps, as storage peaks within them", 0.0)
        state.sizes = self._ask(Subproblem.halve_steps)
        state.rounds, state.halvings = state.rounds + 1, state.halvings + 1
        state.move(before, self._periods_for(state.depth, state.sizes))

    def _try(self) -> None:
        """Ask the contents at the next price."""
        case, state, periods = self._case, self._state, self._periods
        expected = state.least if state.least < np.inf else 10 * self._tolerance
        wanted = _NOISE * expected / self._fullness
        inner = float(np.clip(wanted, min(case.solver.tolerance, 1e-8), 1e-3))
        price = periods.price(state.ascent.trial)
        sums = np.sum(self._ask(Subproblem.held, price, state.depth, periods.samples, inner), 0)
        held, doubt = sums[:-1], float(sums[-1])
        # A coarse mesh may start above the capacity when the case itself does not.
        exact = not state.depth and (case.mesh.file or not case.solver.accuracy)
        if exact and (error := self._overfull(held[0], meshed=True)):
            raise self._refusal(error)
        held, doubt = held / self._capacity, doubt / self._capacity
        if self._is_hopeless(held):
            if not state.depth:
                raise self._refusal(self._unkeepable(held))
            state.best, state.rounds = 0 * state.best, state.rounds + 1
            state.ascent = Ascent.starting_at(state.best, self._gain)
            self._go_on()  # finer meshes may keep it
            return
        failed = doubt > inner * self._fullness
        # Every rank takes rank 0's numbers, so that rounding can never part their ways.
        self._state = state = self._job.on_root(partial(self._take_in, held, doubt, failed))
        meshes = "coarse" if state.depth else "the contents'"
        done = math.log(state.least + 1e-300) / math.log(self._tolerance)
        self._report(
            f"price {state.rounds:3} on {meshes} meshes  residual {state.least:.2e}", max(done, 0.0)
        )

    def _bound(self, held: np.ndarray) -> float:
        """The share of the capacity to keep to. No price can change what is held at time 0."""
        return 1.0 if self._case.time.stationary else max(1.0, held[0])

    def _is_hopeless(self, held: np.ndarray) -> bool:
        """Whether contents that mind nothing but the charges still pay for too much space."""
        charges = self._state.ascent.trial
        excess = self._periods.means(held) + self._state.margins - self._bound(held)
        return self._job.on_root(lambda: charges.sum() > self._ceiling and charges @ excess > 0)

    def _take_in(self, held: np.ndarray, doubt: float, failed: bool) -> State:
        """Take in the share of the capacity that is held at the trial, and choose the next.

        Args:
            doubt: What the contents' residuals may have changed of it.
            failed: Whether that is more than they were asked for.
        """
        state, periods, charges = self._state, self._periods, self._state.ascent.trial
        means, peaks, bound = periods.means(held), periods.peaks(held), self._bound(held)
        excess = means + state.margins - bound
        residual = max(np.where(charges > 0, np.abs(excess), excess).max() + doubt, 0.0)
        over = peaks > bound + _LIMIT / 2
        if residual <= _ENOUGH and over.any() and not state.depth:
            state.margins, state.best = np.where(over, peaks - means, state.margins), charges
            state.forget()
            excess, residual = means + state.margins - bound, peaks.max() - bound
        if peaks.max() + doubt < bound:
            state.spare = min(state.spare, float(bound - means.max() + doubt))
        state.rounds, state.tried = state.rounds + 1, state.tried + 1
        state.failures += bool(failed and doubt > max(self._tolerance, residual / 4))
        state.stalled = 0 if residual < 0.9 * state.least else state.stalled + 1
        if residual < state.least:
            state.best, state.least, state.excess = charges, float(residual), float(peaks.max() - 1)
            state.unused = float(self._capacity * abs(charges @ (1 - means)))
        state.ascent.update(excess, periods.responses())
        return state

    def _go_on(self) -> None:
        """Move to finer meshes, if there are any."""
        state, before = self._state, self._periods
        if state.depth:
            state.depth -= 1
        elif self._case.solver.accuracy or self._case.solver.estimate_error:
            self._report("checking the meshes at this price", 0.0)
            sizes = self._ask(Subproblem.refine, self._price)
            state.cleared, state.sizes, state.rounds = sizes == state.sizes, sizes, state.rounds + 1
        else:
            state.cleared = True
        if not state.cleared:
            state.move(before, self._periods_for(state.depth, state.sizes))

    def _refusal(self, error: InputError) -> InputError:
        """Leave nothing that would stand in the way of a run with another capacity."""
        self._job.on_root(lambda: remove_searches(self._run.folder))
        return error

    def _save(self) -> None:
        objects = {"ascent": self._state.ascent, "price": self._state}
        self._run.write(lambda: save_objects(self._run.folder / CHECKPOINT, self._digest, objects))
