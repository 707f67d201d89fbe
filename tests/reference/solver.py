"""The equilibrium on one tensor grid.

A step is Heun's rule along storage, between two half steps of the uncontrolled motion, which are
matrix exponentials. Anderson mixing finds the aggregates that reproduce themselves.
"""

from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from .axes import AXES, Axis, along_axes
from .games import GAMES, Costs, Crowd
from .storage import hamiltonian, transport

COURANT, DAMPING, MEMORY, TOLERANCE, ITERATIONS = 0.5, 0.7, 6, 1e-6, 60


class Answer(NamedTuple):
    figures: dict[str, float]
    crowds: np.ndarray  # times by aggregates


class Grid:
    """A case on a grid, with its backward and forward sweeps."""

    def __init__(self, case: dict[str, Any], cells: dict[str, int]) -> None:
        axes = [Axis(case["states"][name], cells.get(name, 0)) for name in AXES]
        self.channel, _, self.storage = axes
        game = GAMES[case["model"]["name"]](case["model"], *np.ix_(*(a.points for a in axes)))
        self.initial = np.einsum("i,j,k->ijk", *(axis.mass for axis in axes))
        self.game, self.shape = game, self.initial.shape
        self.motion = (self.storage.spacing, self.by_line(game.idle), game.gain)

        horizon = case["time"]["horizon"]
        speed = max(np.max(np.abs(game.idle + game.gain * bound)) for bound in game.bounds)
        self.steps = int(np.ceil(horizon * speed / (COURANT * self.storage.spacing)))
        self.step = horizon / self.steps
        self.half_steps = [axis.transition(self.step / 2) for axis in axes]
        self.controls = np.zeros((self.steps + 1, *self.shape), np.float32)

    def by_line(self, coefficient: np.ndarray | float) -> np.ndarray:
        return np.full((*self.shape[:2], 1), coefficient).ravel()

    def optimise(self, value: np.ndarray, costs: Costs) -> tuple[np.ndarray, np.ndarray]:
        """The rate at which the value grows backward in time, and the best control."""
        terms = (costs.linear, costs.quadratic, self.by_line(costs.barrier), self.game.pole)
        lines = value.reshape(-1, self.shape[2])
        least, control = hamiltonian(lines, *self.motion, self.game.bounds, *terms)
        return least.reshape(self.shape) + costs.state, control.reshape(self.shape)

    def move(self, mass: np.ndarray, n: int) -> np.ndarray:
        lines = (field.reshape(-1, self.shape[2]) for field in (mass, self.controls[n]))
        return transport(*lines, *self.motion).reshape(self.shape)

    def crowd(self, mass: np.ndarray, n: int) -> Crowd:
        by_storage = mass.sum(axis=(0, 1))
        mean = by_storage @ self.storage.points
        channel = mass.sum(axis=(1, 2)) @ self.channel.points
        receipts = self.game.receipts(by_storage, mean)
        return Crowd(np.vdot(mass, self.controls[n]), mean, channel, receipts)

    def backward(self, crowds: np.ndarray) -> np.ndarray:
        """Set the controls that answer `crowds`, and return the value at time 0."""
        value = np.full(self.shape, self.game.terminal)
        costs = self.game.costs(Crowd(*crowds[-1]))
        for n in range(self.steps, 0, -1):
            self.controls[n] = self.optimise(value, costs)[1]
            value = along_axes(self.half_steps, value)
            trial = value + self.step * self.optimise(value, costs)[0]
            costs = self.game.costs(Crowd(*crowds[n - 1]))
            trial += self.step * self.optimise(trial, costs)[0]
            value = along_axes(self.half_steps, (value + trial) / 2)
        self.controls[0] = self.optimise(value, costs)[1]
        return value

    def forward(self) -> tuple[np.ndarray, np.ndarray]:
        """The aggregates that the controls make, and the final mass by storage."""
        half_steps = [None if each is None else each.T for each in self.half_steps]
        mass, crowds = self.initial, [self.crowd(self.initial, 0)]
        for n in range(self.steps):
            mass = along_axes(half_steps, mass)
            trial = mass + self.step * self.move(mass, n)
            trial += self.step * self.move(trial, n + 1)
            mass = along_axes(half_steps, (mass + trial) / 2)
            crowds.append(self.crowd(mass, n + 1))
        return np.array(crowds), mass.sum(axis=(0, 1))


def mixed(guesses: list[np.ndarray], residuals: list[np.ndarray]) -> np.ndarray:
    """Anderson's next guess."""
    moves, changes = (np.diff(each[-MEMORY - 1 :], axis=0).T for each in (guesses, residuals))
    weights = np.linalg.lstsq(changes, residuals[-1], rcond=1e-10)[0]
    return guesses[-1] + DAMPING * residuals[-1] - (moves + DAMPING * changes) @ weights


@threadpool_limits.wrap(limits=1)  # the matrices are too small to gain from threads
def solve(case: dict[str, Any], cells: dict[str, int], start: Answer | None = None) -> Answer:
    """The equilibrium with `cells` along each unfrozen axis, from another grid's if given."""
    grid = Grid(case, cells)
    known = np.array([grid.crowd(grid.initial, 0)]) if start is None else start.crowds
    times, known_times = (np.linspace(0, 1, count) for count in (grid.steps + 1, len(known)))
    assumed = np.transpose([np.interp(times, known_times, column) for column in known.T])
    guesses, residuals = [], []
    for _ in range(ITERATIONS):
        value = grid.backward(assumed)
        made, final = grid.forward()
        guesses.append(assumed.ravel())
        residuals.append((made - assumed).ravel())
        if np.sqrt(np.mean(residuals[-1] ** 2)) < TOLERANCE:
            break
        assumed = mixed(guesses, residuals).reshape(made.shape)
    else:
        raise RuntimeError(f"no equilibrium on {cells} within {ITERATIONS} iterations")
    mean = final @ grid.storage.points
    figures = {
        "cost": np.vdot(grid.initial, value),
        "storage_mean_final": mean,
        "storage_std_final": np.sqrt(final @ (grid.storage.points - mean) ** 2),
        "control_mean": np.trapezoid(made[:, 0], times),
    }
    return Answer(figures, made)
