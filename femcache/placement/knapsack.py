"""The knapsack over a solved catalogue, whose fields are stacked so that one look-up reads all."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from femcache.placement.slot import (
    SLICES,
    Offer,
    Slot,
    make_offer,
    settle,
    settle_evicting,
    slice_up,
)
from femcache.problem.formulas import Formulas, Values
from femcache.problem.graph import Array, degree, symbol
from femcache.results import Solution
from femcache.results.grid import bracket
from femcache.support.errors import FemcacheWarning, InputError

_BLOCK = 8000  # decisions taken at once, so that their arrays stay in the processor's cache


type Download = tuple[Array, tuple[Array, Array], Callable[[], Array]]
"""A game's control, the base and the gain of storage's drift, and the cost beyond doing nothing."""


def tabulate(solution: Solution, times: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The control as each slot begins and the value as it ends: field by slot by point."""
    control = solution.control(times[:-1, None], storage=points)
    return np.stack([control, solution.value(times[1:, None], storage=points)])


class Tables(NamedTuple):
    """The results of `tabulate` for some games. Both fields are by game, slot and point."""

    points: np.ndarray
    controls: np.ndarray
    values: np.ndarray

    def offer(
        self,
        slot: int,
        game: np.ndarray,
        storage: np.ndarray,
        duration: float,
        drift: tuple[Array, Array],
    ) -> Offer:
        """The offer when each entry of `storage` plays the game that `game` numbers."""
        first = np.ravel_multi_index((game, slot, 0), self.values.shape)

        def read(field: np.ndarray, where: np.ndarray) -> Array:
            return sum(share * field.take(first + k) for k, share in bracket(self.points, where))

        control = read(self.controls, storage)
        return make_offer(storage, duration, drift, control, partial(read, self.values))


class Knapsack:
    """Nodes that share one capacity among solved contents, of any model.

    Args:
        catalogue: A `Catalogue`, or any solutions by id that have one horizon.
        capacity: Of each node, in the unit of the sizes: one number, or one for each node.
        slots: How many equal slots the horizon is cut into.
        sizes: One for each content; by default its `model.file_size`, or else 1.
        evict: Whether a node drops what it holds to make room for a download of more worth. In the
            paper it does not, and waits for the model's discard.

    Attributes:
        ids: The contents, in the order of the last axis of every array.
        sizes: Their sizes.
        times: When the slots begin and end.
    """

    def __init__(
        self,
        catalogue: Mapping[str, Solution],
        capacity: ArrayLike,
        slots: int = 20,
        sizes: ArrayLike | None = None,
        evict: bool = False,
    ) -> None:
        if not isinstance(catalogue, Mapping) or not catalogue:
            raise InputError("a knapsack needs solved contents by id. Solve a [catalogue].")
        if slots < 1:
            raise InputError(f"slots = {slots}: give at least 1.")
        self.ids, self._evict = tuple(catalogue), evict
        self._catalogue, self._capacity = catalogue, _positive("capacity", capacity)
        first = catalogue[self.ids[0]]
        self.times = np.linspace(0, first.case.time.horizon, slots + 1)
        self._duration = self.times[1]

        # Games over one mesh of storage alone, with a drift that does not vary along it, are
        # stacked for speed. It takes one pass, since a catalogue keeps only some results open.
        games: dict[Path, int] = {}
        numbers, own_sizes, fields, drifts, means = [], [], [], [], []
        points = np.sort(first.points[:, -1])
        for name, solution in catalogue.items():
            if solution.case.time.horizon != self.times[-1]:
                raise InputError(f"content {name!r} has another time.horizon. Solve all with one.")
            formulas = solution._formulas
            if "storage" not in formulas.moves:
                raise InputError(f"content {name!r} has no storage to fill. Give it that axis.")
            plain = np.array_equal(solution.points, points[:, None]) and len(formulas.lows) == 1
            uniform = plain and not formulas.moves["storage"].names("state")
            if solution.path not in games and uniform and _is_linear(formulas):
                fields.append(tabulate(solution, self.times, points))
                drift = _download(solution, self.times, {"storage": points[0]})[1]
                drifts.append(np.broadcast_arrays(*drift, self.times)[:2])
            numbers.append(games.setdefault(solution.path, len(games)))
            own_sizes.append(formulas.size)
            means.append(solution.mean("storage", self.times) if evict else 0.0)
        self.sizes = _positive("sizes", own_sizes if sizes is None else sizes)
        if self.sizes.shape != (len(self.ids),):
            raise InputError(f"sizes: give one for each of the {len(self.ids)} contents.")
        self._game, self._drifts = np.array(numbers), np.array(drifts)
        self._tables = Tables(points, *np.stack(fields, 1)) if len(fields) == len(games) else None
        if evict and (held := np.max(self.sizes @ np.array(means))) > 1.05 * self._capacity.max():
            message = (
                f"in the games a node holds up to {held:.3g}, more than its capacity. A node that "
                "counts on such neighbours may evict the most popular contents. Solve the "
                "catalogue with catalogue.capacity."
            )
            warnings.warn(message, FemcacheWarning, stacklevel=2)

    def step(self, slot: int, storage: ArrayLike, **state: ArrayLike) -> Slot:
        """Let every node download for one slot.

        Args:
            slot: The slot's number, from 0.
            storage: The cached fractions as the slot begins, nodes by contents.
            **state: The other axes, where not frozen. They broadcast to `storage`.

        Returns:
            The cached fractions at the slot's end, and the controls that lead there.
        """
        storage = self._checked(slot, storage)
        if self._evict or self._tables is None:
            return self._interpolated(slot, storage, state)
        rows = storage.reshape(-1, len(self.ids))
        capacity = np.broadcast_to(self._capacity.ravel(), len(rows))
        base, gain = self._drifts[self._game, :, slot].T
        result, nodes = np.empty((2, *rows.shape)), max(_BLOCK // len(self.ids), 1)
        for begin in range(0, len(rows), nodes):
            some = slice(begin, begin + nodes)
            offer = self._tables.offer(slot, self._game, rows[some], self._duration, (base, gain))
            result[:, some] = settle(offer, rows[some], self.sizes, capacity[some])
        return Slot(*result.reshape(2, *storage.shape))

    def _interpolated(self, slot: int, storage: np.ndarray, state: dict[str, Array]) -> Slot:
        """A step without the stacked tables. Each distinct solution is asked once."""
        begin, end = self.times[slot : slot + 2]
        parts = np.empty((len(Offer._fields), *storage.shape))
        slices = np.empty((2, (SLICES + 1) * self._evict, *storage.shape))
        order = np.argsort(self._game, kind="stable")
        for columns in np.split(order, np.flatnonzero(np.diff(self._game[order])) + 1):
            solution, held = self._catalogue[self.ids[columns[0]]], storage[..., columns]
            own = {k: np.broadcast_to(x, storage.shape)[..., columns] for k, x in state.items()}
            control, drift, cost = _download(solution, begin, own | {"storage": held})
            value = partial(_value, solution, end, own)
            offer = make_offer(held, self._duration, drift, control, value)
            parts[..., columns] = np.broadcast_arrays(*offer)
            if self._evict:
                slices[..., columns] = slice_up(offer, self._duration * cost(), value)
        if self._evict:
            return settle_evicting(Offer(*parts), slices[0], slices[1], self.sizes, self._capacity)
        return settle(Offer(*parts), storage, self.sizes, self._capacity)

    def _checked(self, slot: int, storage: ArrayLike) -> np.ndarray:
        storage = np.asarray(storage, float)
        if not 0 <= slot < len(self.times) - 1:
            raise InputError(f"slot = {slot}: give one from 0 to {len(self.times) - 2}.")
        if storage.shape[-1:] != self.sizes.shape or not np.all((storage >= 0) & (storage <= 1)):
            raise InputError(f"storage: give each node {len(self.ids)} fractions in [0, 1].")
        if self._capacity.shape not in ((), storage.shape[:-1]):
            raise InputError("capacity: give one number, or one for each node of storage.")
        if not self._evict and np.any(storage @ self.sizes > self._capacity * (1 + 1e-9)):
            raise InputError(
                "storage: a node holds more than its capacity. Start with less, or let it evict."
            )
        return storage


def _value(solution: Solution, time: float, state: dict[str, Array], storage: Array) -> Array:
    return solution.value(time, storage=storage, clamp=True, **state)


def _is_linear(formulas: Formulas) -> bool:
    """Whether storage's drift is linear in the controls."""
    return degree(formulas.moves["storage"], [symbol("control", x) for x in formulas.lows]) <= 1


def _download(solution: Solution, time: Array, state: dict[str, Array]) -> Download:
    """Of the one control that moves storage. The drift is taken as linear from 0 to the policy."""
    formulas, source = solution._formulas, solution.case.source
    chosen = solution._read_controls(*solution._stencil(time, state, clamp=True))
    agents = Values(time, state, chosen, solution._crowd(time, state))
    bounds, states = formulas.bounds(time), solution.case.states
    leaps = any(axis == "storage" for _, axis in formulas.targets)
    if leaps or "storage" in (*states.walled("absorb"), *states.walled("periodic")):
        raise InputError(
            f"{source}: a knapsack moves storage only by its drift, between walls that keep it in. "
            "Restate the agent without jumps of storage, and without such walls."
        )

    def under(group: str, name: str, control: Array) -> dict[str, Array]:
        return formulas(group, agents._replace(control=chosen | {name: control}))

    # A formula that was not recorded is taken to read every control.
    moving = [
        name
        for name in formulas.moves["storage"].names("control")
        if np.any(np.not_equal(*(under("moves", name, end)["storage"] for end in bounds[name])))
    ]
    if len(moving) != 1 or not np.all((bounds[moving[0]][0] <= 0) & (bounds[moving[0]][1] > 0)):
        raise InputError(
            f"{source}: a knapsack needs exactly one control that moves storage, whose range holds "
            "0 for no download. Restate the agent with such a control."
        )
    (name,) = moving
    control, most = chosen[name], bounds[name][1]
    least = 1e-6 * most
    probe = most if _is_linear(formulas) else np.where(abs(control) > least, control, least)
    base = under("moves", name, 0.0)["storage"]
    gain = (under("moves", name, probe)["storage"] - base) / probe
    if not np.all(gain > 0):
        raise InputError(
            f"{source}: a knapsack needs a control that fills storage, but the gain of the model's "
            "drift is not positive. Restate the model with a download as control."
        )

    def cost() -> Array:
        paid, idle = (under("costs", name, x) for x in (control, 0.0))
        return sum(paid[part] - idle[part] for part in paid)

    return control, (base, gain), cost


def _positive(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, float)
    if not np.all((array > 0) & np.isfinite(array)):
        raise InputError(f"{name}: give finite numbers above 0.")
    return array
