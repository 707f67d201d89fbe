"""The tolls under which the equilibrium is the social optimum.

Every aggregate is a function of some means M_j = E[φ_j]: the four standard ones, and those that
`extra_aggregates` takes. A node pays Σ μ_j (φ_j − M_j), where μ_j is the derivative of the
population's cost by M_j. The mean toll is thus 0, and the value's mean is the cost without it.
The μ_j and the M_j are found by the same iteration as the aggregates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.models.base import Array, Crowd, Model, State, Watched, drift_of, terminal_of
from femcache.models.rules.population import Population
from femcache.models.rules.sample import Sample
from femcache.support.errors import InputError

TOLL, FINAL_TOLL, INNER = "toll_", "final_toll_", "inner_mean_"
"""How the names of the μ_j start, during the game and at its end, and those of the model's M_j."""

_STANDARD = ("control", *State._fields)
_STEP = 1e-4  # of a mean's size, for the central differences


class Tolls:
    """The tolls of one model.

    Attributes:
        running, final: The means that carry a toll during the game, and at its end. A mean comes
            after those that it depends on.
    """

    def __init__(self, case: Case, model: Model, sample: Sample) -> None:
        self._ranges, state = case.states.ranges, sample.state
        now = model.at(case.time.horizon / 2)
        low, high = now.control_range()
        means = Watched(now.aggregates(state, (low + high) / 2))
        inner: list[Array] = []

        def mean(quantity: Array) -> Array:
            inner.append(quantity)
            return np.mean(quantity)

        now.extra_aggregates(state, (low + high) / 2, means, mean)
        self._inner = [f"{INNER}{k + 1}" for k in range(len(inner))]
        self._sizes: dict[str, Array] = {
            name: top - bottom for name, (bottom, top) in self._ranges.items()
        }
        self._sizes["control"] = high - low
        self._sizes |= {n: np.abs(x).max() or 1.0 for n, x in zip(self._inner, inner, strict=True)}

        def tolled(read: set[str]) -> list[str]:
            own = not read <= set(_STANDARD)
            read = read | means.read if own else read
            # No policy changes the means of channel and popularity.
            return [n for n in ("control", "storage") if n in read] + (self._inner if own else [])

        self.running, self.final = (
            tolled(sample.in_costs | sample.in_drift),
            tolled(sample.in_terminal),
        )
        self._needs = [name for name in _STANDARD if name in means.read]
        self._stakes = {TOLL: sample.stakes, FINAL_TOLL: sample.terminal_stakes or sample.stakes}
        self._require_affine(case, now, state, means)

    def scales(self) -> dict[str, float | None]:
        """The names that the iteration must find, with their sizes where those are known."""
        names = dict.fromkeys([*self.running, *self.final])
        inner = {name: self._sizes[name] for name in names if name in self._inner}
        found: dict[str, float | None] = names | dict.fromkeys(self._needs if inner else ()) | inner
        for prefix, means in ((TOLL, self.running), (FINAL_TOLL, self.final)):
            found |= {prefix + n: (self._stakes[prefix] or 1.0) / self._sizes[n] for n in means}
        return found

    def charge(self, model: Model, state: State, crowd: Crowd) -> tuple[Array, Array]:
        """The running toll, as `(fixed, rate)`: a node pays fixed + rate · control."""
        if not set(self.running) & set(self._inner):
            fixed = self._toll(TOLL, self.running, model, state, 0.0, crowd)
            return fixed, crowd.get(TOLL + "control", 0.0)
        low, high = model.control_range()
        least, most = (self._toll(TOLL, self.running, model, state, c, crowd) for c in (low, high))
        rate = (most - least) / (high - low) if self._steered else crowd.get(TOLL + "control", 0.0)
        return least - rate * low, rate

    def final_charge(self, model: Model, state: State, crowd: Crowd) -> Array:
        """The toll at the horizon."""
        return self._toll(FINAL_TOLL, self.final, model, state, model.control_range()[0], crowd)

    def measure(self, model: Model, nodes: Population) -> dict[str, Array]:
        """The running tolls that a population calls for, and the model's own means."""

        def hamiltonian(crowd: Crowd) -> Array:
            rest = nodes.mean(sum(model.state_costs(nodes.state, crowd).values()))
            total = rest + nodes.mean(model.control_cost(nodes.state, crowd)(nodes.control))
            if np.ndim(nodes.slope):
                base, gain = drift_of(model, nodes.state, crowd)
                total = total + nodes.mean(nodes.slope * (base + gain * nodes.control))
            return total

        return self._derivatives(TOLL, self.running, model, nodes, hamiltonian)

    def measure_final(self, model: Model, nodes: Population) -> dict[str, Array]:
        """The tolls that the population at the horizon calls for."""
        found = self._derivatives(
            FINAL_TOLL, self.final, model, nodes,
            lambda crowd: nodes.mean(terminal_of(model, nodes.state, crowd)),
        )  # fmt: skip
        return {name: value for name, value in found.items() if name.startswith(FINAL_TOLL)}

    def _derivatives(
        self,
        prefix: str,
        names: list[str],
        model: Model,
        nodes: Population,
        cost: Callable[[Crowd], Array],
    ) -> dict[str, Array]:
        """Each μ_j by a central difference. Later means follow the change: the chain rule."""
        own = set(self._inner) & {*self.running, *self.final}

        def changed(name: str, value: Array) -> tuple[Crowd, dict[str, Array]]:
            means = {k: value if k == name else mean for k, mean in nodes.means.items()}
            taken: dict[str, Array] = {}

            def mean(quantity: Array) -> Array:
                key = f"{INNER}{len(taken) + 1}"
                taken[key] = value if key == name else (nodes.signed_mean or nodes.mean)(quantity)
                return taken[key]

            extras = model.extra_aggregates(nodes.state, nodes.control, means, mean) if own else {}
            return means | extras, taken

        found = changed("", 0.0)[1]
        bounds = self._ranges | {"control": model.control_range()}
        for name in names:
            if name in bounds:
                step, middle = _STEP * self._sizes[name], nodes.means[name]
                below, above = (np.clip(middle + k * step, *bounds[name]) for k in (-1, 1))
            else:  # a model may divide by its mean, so the step must leave the sign alone
                step = _STEP * np.where(found[name] == 0, self._sizes[name], np.abs(found[name]))
                below, above = found[name] - step * (found[name] != 0), found[name] + step
            lower, upper = map(cost, (changed(name, end)[0] for end in (below, above)))
            found[prefix + name] = (upper - lower) / (above - below)
        return found

    def _toll(
        self,
        prefix: str,
        names: list[str],
        model: Model,
        state: State,
        control: Array,
        crowd: Crowd,
    ) -> Array:
        shares = {"control": control, "storage": state.storage}
        if set(names) & set(self._inner):
            shares |= self._quantities(model, state, control, crowd)
        return sum(crowd[prefix + name] * (shares[name] - crowd[name]) for name in names)

    def _quantities(
        self, model: Model, state: State, control: Array, crowd: Crowd
    ) -> dict[str, Any]:
        """The φ_j of the model's own means."""
        quantities: dict[str, Array] = {}

        def mean(quantity: Array) -> Array:
            quantities[key := f"{INNER}{len(quantities) + 1}"] = quantity
            return crowd[key]

        with np.errstate(all="ignore"):  # what it makes of the means is not used
            model.extra_aggregates(state, control, crowd, mean)
        return quantities

    def _require_affine(self, case: Case, model: Model, state: State, means: Crowd) -> None:
        crowd = {**means} | dict.fromkeys(self._inner, 1.0)
        ask, (low, high) = partial(self._quantities, model, state), model.control_range()
        first, middle, last = (ask(low + share * (high - low), crowd) for share in (0, 0.4, 1))
        used = [name for name in self._inner if name in (*self.running, *self.final)]
        steered = [name for name in used if np.any(first[name] != last[name])]
        self._steered = bool(steered)
        start = f'{case.source}: game.objective = "social" cannot price'
        for name in used:
            line = 0.6 * first[name] + 0.4 * last[name]
            if not np.allclose(middle[name], line, rtol=0, atol=1e-9 * self._sizes[name]):
                raise InputError(
                    f"{start} a mean of extra_aggregates that is not linear in the control. Make "
                    'it linear, or use objective = "nash".'
                )
        if {"control", *steered} & set(self.final):
            raise InputError(
                f"{start} a terminal cost that reads a mean of the control, which a planner could "
                "set freely at the last instant. Let it read means of the state."
            )
