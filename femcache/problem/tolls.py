"""The tolls under which the equilibrium is the social optimum.

Every aggregate is a function of some means M_j = E[φ_j]: those of the control and the axes, and
those that `extra_aggregates` takes. An agent pays Σ μ_j (φ_j − M_j), where μ_j is the derivative of
the population's cost by M_j. That is the optimality condition of mean-field control (Bensoussan,
Frehse and Yam, Mean Field Games and Mean Field Type Control Theory, 2013). The μ_j are found by
central differences, and iterated along with the aggregates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from femcache.problem.agent import AffineAgent, Array, Crowd, Population, Position, Watched
from femcache.problem.definition import Problem
from femcache.support.errors import InputError

TOLL, FINAL_TOLL, INNER = "toll_", "final_toll_", "inner_mean_"
"""How the names of the μ_j start, during the game and at its end, and those of the agent's M_j."""

_STEP = 1e-4  # of a mean's size, for the differences: truncation against rounding


class Tolls:
    """The tolls of one agent.

    Attributes:
        running, final: The means that carry a toll during the game, and at its end. A mean comes
            after those that it depends on.
    """

    def __init__(self, problem: Problem) -> None:
        self._ranges, self._controlled, sample = problem.ranges, problem.controlled, problem.sample
        state, standard = sample.state, ("control", *problem.states)
        now = problem.affine.at(problem.horizon / 2)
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
            own = not read <= set(standard)
            read = read | means.read if own else read
            # No policy changes the means of the other axes.
            return [n for n in ("control", self._controlled) if n in read] + (
                self._inner if own else []
            )

        self.running, self.final = (
            tolled(sample.in_costs | sample.in_drift),
            tolled(sample.in_terminal),
        )
        self._needs = [name for name in standard if name in means.read]
        self._cost_scales = {
            TOLL: sample.cost_scale,
            FINAL_TOLL: sample.terminal_scale or sample.cost_scale,
        }
        self._require_affine(problem.name, now, state, means)

    def scales(self) -> dict[str, float | None]:
        """The names that the iteration must find, with their sizes where those are known."""
        names = dict.fromkeys([*self.running, *self.final])
        inner = {name: self._sizes[name] for name in names if name in self._inner}
        found: dict[str, float | None] = names | dict.fromkeys(self._needs if inner else ()) | inner
        for prefix, means in ((TOLL, self.running), (FINAL_TOLL, self.final)):
            found |= {
                prefix + n: (self._cost_scales[prefix] or 1.0) / self._sizes[n] for n in means
            }
        return found

    def charge(self, agent: AffineAgent, state: Position, crowd: Crowd) -> tuple[Array, Array]:
        """The running toll, as `(fixed, rate)`: an agent pays fixed + rate · control."""
        if not set(self.running) & set(self._inner):
            fixed = self._toll(TOLL, self.running, agent, state, 0.0, crowd)
            return fixed, crowd.get(TOLL + "control", 0.0)
        low, high = agent.control_range()
        least, most = (self._toll(TOLL, self.running, agent, state, c, crowd) for c in (low, high))
        rate = (most - least) / (high - low) if self._steered else crowd.get(TOLL + "control", 0.0)
        return least - rate * low, rate

    def final_charge(self, agent: AffineAgent, state: Position, crowd: Crowd) -> Array:
        """The toll at the horizon."""
        return self._toll(FINAL_TOLL, self.final, agent, state, agent.control_range()[0], crowd)

    def measure(self, agent: AffineAgent, agents: Population) -> dict[str, Array]:
        """The running tolls that a population calls for, and the agent's own means."""

        def hamiltonian(crowd: Crowd) -> Array:
            rest = agents.mean(sum(agent.state_costs(agents.state, crowd).values()))
            total = rest + agents.mean(agent.control_cost(agents.state, crowd)(agents.control))
            if np.ndim(agents.gradient):
                base, gain = agent.drift(agents.state, crowd)
                total = total + agents.mean(agents.gradient * (base + gain * agents.control))
            return total

        return self._derivatives(TOLL, self.running, agent, agents, hamiltonian)

    def measure_final(self, agent: AffineAgent, agents: Population) -> dict[str, Array]:
        """The tolls that the population at the horizon calls for."""
        found = self._derivatives(
            FINAL_TOLL, self.final, agent, agents,
            lambda crowd: agents.mean(agent.terminal_cost(agents.state, crowd)),
        )  # fmt: skip
        return {name: value for name, value in found.items() if name.startswith(FINAL_TOLL)}

    def _derivatives(
        self,
        prefix: str,
        names: list[str],
        agent: AffineAgent,
        agents: Population,
        cost: Callable[[Crowd], Array],
    ) -> dict[str, Array]:
        """Each μ_j by a central difference. Later means follow the change: the chain rule."""
        own = set(self._inner) & {*self.running, *self.final}

        def changed(name: str, value: Array) -> tuple[Crowd, dict[str, Array]]:
            means = {k: value if k == name else mean for k, mean in agents.means.items()}
            taken: dict[str, Array] = {}

            def mean(quantity: Array) -> Array:
                key = f"{INNER}{len(taken) + 1}"
                taken[key] = value if key == name else agents.signed_mean(quantity)
                return taken[key]

            extras = (
                agent.extra_aggregates(agents.state, agents.control, means, mean) if own else {}
            )
            return means | extras, taken

        found = changed("", 0.0)[1]
        bounds = self._ranges | {"control": agent.control_range()}
        for name in names:
            if name in bounds:
                step, middle = _STEP * self._sizes[name], agents.means[name]
                below, above = (np.clip(middle + k * step, *bounds[name]) for k in (-1, 1))
            else:  # an agent may divide by its mean, so the step must leave the sign alone
                step = _STEP * np.where(found[name] == 0, self._sizes[name], np.abs(found[name]))
                below, above = found[name] - step * (found[name] != 0), found[name] + step
            lower, upper = map(cost, (changed(name, end)[0] for end in (below, above)))
            found[prefix + name] = (upper - lower) / (above - below)
        return found

    def _toll(
        self,
        prefix: str,
        names: list[str],
        agent: AffineAgent,
        state: Position,
        control: Array,
        crowd: Crowd,
    ) -> Array:
        shares = {"control": control, self._controlled: state[self._controlled]}
        if set(names) & set(self._inner):
            shares |= self._quantities(agent, state, control, crowd)
        return sum(crowd[prefix + name] * (shares[name] - crowd[name]) for name in names)

    def _quantities(
        self, agent: AffineAgent, state: Position, control: Array, crowd: Crowd
    ) -> dict[str, Any]:
        """The φ_j of the agent's own means."""
        quantities: dict[str, Array] = {}

        def mean(quantity: Array) -> Array:
            quantities[key := f"{INNER}{len(quantities) + 1}"] = quantity
            return crowd[key]

        with np.errstate(all="ignore"):  # what it makes of the means is not used
            agent.extra_aggregates(state, control, crowd, mean)
        return quantities

    def _require_affine(
        self, subject: str, agent: AffineAgent, state: Position, means: Crowd
    ) -> None:
        crowd = {**means} | dict.fromkeys(self._inner, 1.0)
        ask, (low, high) = partial(self._quantities, agent, state), agent.control_range()
        first, middle, last = (ask(low + share * (high - low), crowd) for share in (0, 0.4, 1))
        used = [name for name in self._inner if name in (*self.running, *self.final)]
        steered = [name for name in used if np.any(first[name] != last[name])]
        self._steered = bool(steered)
        start = f'{subject}: game.objective = "social" cannot price'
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
