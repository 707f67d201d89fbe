"""Measuring the population during a forward sweep."""

import functools
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.case.states import AXES
from femcache.fem.explicit.nodal import nodal_population
from femcache.fem.explicit.separable import separable_state
from femcache.fem.explicit.stepping import Stepper
from femcache.fem.game import Aggregates
from femcache.models import Array, Model, State
from femcache.models.base import varies
from femcache.models.rules.population import Measure
from femcache.models.rules.terms import Rules
from femcache.problem.timeline import phases
from femcache.support.jit import compile_kernel

_MEANS = ("control", *AXES)
_BLOCK_STEPS, _BLOCK_VALUES = 256, 2**16


class Census:
    """The aggregates of each step, and the worst mass error and density.

    One compiled pass sums each layer. A model's own aggregates follow from those sums after the
    sweep if they depend on storage alone, as they usually do. Anything else is measured on
    the masses of a few steps at a time.

    Attributes:
        layer_masses: The mass of each of this rank's layers, in each step.
    """

    def __init__(self, stepper: Stepper, rules: Rules) -> None:
        scheme, model = stepper.scheme, rules.model
        self._scheme, self._rules = scheme, rules
        self._comm, self._model, self._times = scheme.comm, model, stepper.midpoints
        self._state = separable_state(scheme.state)
        layers, plane = scheme.shape
        # Each coordinate is a line plus a plane, one of them 0.
        self._lines, self._planes = np.zeros((3, layers)), np.zeros((3, plane))
        for index, axis in enumerate(scheme.state):
            (self._planes if axis.shape[1] > 1 else self._lines)[index] = axis.ravel()
        self._per_weight = [1 / factor.ravel() for factor in scheme.weights]
        self.layer_masses = np.zeros((stepper.steps, layers))
        self._sums = np.zeros((stepper.steps + 1, 2 + len(_MEANS)))
        models = map(model.at, phases(stepper.levels, varies(model)))
        joint = any(self._needs_joint(now, scheme.state) for now in models)
        self._joint = self._comm.allreduce(joint or bool(rules.tolls), MPI.LOR)
        self._block = max(1, _BLOCK_VALUES * scheme.comm.size // scheme.nodes)

    def begin(self, faced: Aggregates, slopes: np.ndarray | None, measure: Measure | None) -> None:
        """Start a sweep, of a population that answers the aggregates `faced`.

        Args:
            slopes: The value's slope in each step, if the rules need it.
            measure: What to measure in place of the rules' own aggregates.
        """
        self._measure = measure or (self._rules.measure if self._joint else None)
        self._faced, self._slopes = faced, slopes
        self._held: list[tuple[np.ndarray, np.ndarray]] = []
        self._extras: list[dict[str, Array]] = []

    def count(self, step: int, start: np.ndarray, end: np.ndarray, control: np.ndarray) -> None:
        """Measure a step, from the masses at its start and those predicted for its end."""
        self._tally(start, end, control, self.layer_masses[step], self._sums[step])
        if self._measure is None:
            return
        self._held.append(((start + end) / 2, control.astype(float)))
        if len(self._held) == self._block or step == len(self._times) - 1:
            steps = slice(step + 1 - len(self._held), step + 1)
            masses, controls = map(np.array, zip(*self._held, strict=True))
            times = self._times[steps, None, None]
            nodes = nodal_population(self._scheme, times, masses, controls)
            if self._slopes is not None:
                faced = {name: row[steps, None, None] for name, row in self._faced.items()}
                nodes = nodes._replace(slope=self._slopes[steps], faced=faced)
            self._extras.append({k: x + 0 * times for k, x in self._measure(nodes).items()})
            self._held.clear()

    def finish(self, final: np.ndarray) -> tuple[Aggregates, float, float]:
        """The aggregates, the mass error and the least density of the sweep."""
        self._tally(final, final, final, np.zeros(len(final)), self._sums[-1])
        least = self._comm.allreduce(self._sums[:, 0].min(), MPI.MIN)
        mass, *means = self._total(self._sums[:, 1:]).T
        aggregates = {name: mean[:-1] for name, mean in zip(_MEANS, means, strict=True)}
        for name in ("channel", "popularity"):
            # These move only between the two steps of a pair, and are right at even time levels.
            levels = np.append(aggregates[name][::2], aggregates[name][-1])
            steps = np.arange(len(self._times))
            aggregates[name] = np.interp(steps + 0.5, 2 * np.arange(len(levels)), levels)
        blocks = (slice(n, n + _BLOCK_STEPS) for n in range(0, len(self._times), _BLOCK_STEPS))
        self._extras = self._extras or [self._from_layers(aggregates, block) for block in blocks]
        return aggregates | self.measured(), float(np.abs(mass - 1).max()), float(least)

    def measured(self) -> Aggregates:
        """What the finished sweep measured beside the means of the control and the axes."""
        blocks = self._extras
        return {name: np.concatenate([np.ravel(b[name]) for b in blocks]) for name in blocks[0]}

    def _tally(self, start: Any, end: Any, control: Any, layer_masses: Any, sums: Any) -> None:
        geometry = (self._lines, self._planes, *self._per_weight)
        _tally_kernel(control.itemsize)(start, end, control, *geometry, layer_masses, sums)

    def _from_layers(self, aggregates: Aggregates, steps: slice) -> dict[str, Array]:
        def mean(line: Array) -> np.ndarray:
            weighted = self.layer_masses[steps, :, None] * np.asarray(line)
            return self._total(weighted.sum(axis=1, keepdims=True))

        crowd = {name: values[steps, None, None] for name, values in aggregates.items()}
        times = self._times[steps, None, None]
        extras = self._model.at(times).extra_aggregates(self._state, np.nan, crowd, mean)
        return {name: values * np.ones_like(times) for name, values in extras.items()}

    def _needs_joint(self, model: Model, state: State) -> bool:
        """Whether any mean that the model takes varies within a layer, or with the control."""
        widths = [1]

        def probe(quantity: Array) -> float:
            widths.append(np.atleast_1d(np.asarray(quantity)).shape[-1])
            return 1.0

        low, high = model.control_range()
        control = np.full((1, max(2, self._planes.shape[1])), (low + high) / 2)
        crowd = dict(zip(_MEANS, map(np.mean, (control, *state)), strict=True))
        model.extra_aggregates(self._state, control, crowd, probe)
        return max(widths) > 1

    def _total(self, local: Array) -> np.ndarray:
        total = np.array(local, dtype=float)
        self._comm.Allreduce(MPI.IN_PLACE, total)
        return total


@functools.cache
def _tally_kernel(itemsize: int) -> Any:
    def tally(
        start: Any, end: Any, control: Any, lines: Any, planes: Any,
        per_line: Any, per_plane: Any, layer_masses: Any, sums: Any,
    ) -> None:  # fmt: skip
        sums[:] = 0.0
        sums[0] = 1e300
        for j in range(start.shape[0]):
            least, total, effort, first, second, third = 1e300, 0.0, 0.0, 0.0, 0.0, 0.0
            for i in range(start.shape[1]):
                mass = 0.5 * (start[j, i] + end[j, i])
                total += mass
                effort += mass * control[j, i]
                first += mass * planes[0, i]
                second += mass * planes[1, i]
                third += mass * planes[2, i]
            for i in range(start.shape[1]):
                least = min(least, start[j, i] * per_plane[i])
            layer_masses[j] = total
            sums[0] = min(sums[0], least * per_line[j])
            sums[1] += total
            sums[2] += effort
            sums[3] += first + total * lines[0, j]
            sums[4] += second + total * lines[1, j]
            sums[5] += third + total * lines[2, j]

    field, vector = "f8[:, ::1]", "f8[::1]"
    arguments = [field, field, f"f{itemsize}[:, ::1]", field, field, *[vector] * 4]
    return compile_kernel(tally, f"void({', '.join(arguments)})")
