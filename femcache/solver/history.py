"""What a backward sweep leaves for the forward one: held whole, or recomputed from checkpoints.

The steps form segments. One segment's are held, and another's are recomputed from the state that
was kept at its end. Each further level of segments within segments takes one more sweep, and a
higher root of the memory (Griewank, Optim. Methods Softw. 1, 1992).
"""

import copy
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

type BackwardStep[State, Step] = Callable[[int, State, Step | None], tuple[State, Step]]
"""Takes the state through a step, back in time, and gives it with what is held of that step. It may
change the state in place, and reuse the last argument, which was held before and is now spare."""


class Segments(NamedTuple):
    """How a history is kept.

    Attributes:
        depth: The levels of segments. With 0 every step is held.
        step, state: The bytes for each unknown of a step that is held, and of a checkpoint.
    """

    depth: int = 0
    step: float = 8
    state: float = 8

    def lengths(self, steps: int) -> list[int]:
        """The number of steps, then the length of each level's segments, for the least memory."""
        if not self.depth:
            return [steps]
        best = max((steps * self.step / self.state) ** (1 / (self.depth + 1)), 2)
        options = (
            [math.ceil(steps / fan**self.depth) * fan**k for k in range(self.depth, -1, -1)]
            for fan in (math.floor(best), math.ceil(best))
        )
        return min(options, key=self._bytes)

    def memory(self, steps: int) -> float:
        """The bytes for each unknown."""
        return self._bytes(self.lengths(steps))

    def _bytes(self, lengths: list[int]) -> float:
        # A level's last segment ends with the one that it lies in, and they share that checkpoint.
        states = sum(outer // inner - 1 for outer, inner in itertools.pairwise(lengths))
        return lengths[-1] * self.step + (states + bool(self.depth)) * self.state


class History[State, Step]:
    """The steps of a backward sweep by their numbers, best read in either order of time."""

    def __init__(self, steps: int, segments: Segments) -> None:
        self._steps, self._lengths = steps, segments.lengths(steps)
        self._held: dict[int, Step] = {}
        self._kept: dict[int, State] = {}

    def sweep(
        self,
        state: State,
        backward_step: BackwardStep[State, Step],
        again: BackwardStep[State, Step] | None = None,
    ) -> State:
        """Go from the state at the horizon to that at time 0. `again` recomputes, if it differs."""
        self._backward_step = again or backward_step
        self._kept.clear()
        return self._hold(0, self._steps, state, backward_step)

    def __getitem__(self, step: int) -> Step:
        self.hold(step)
        return self._held[step % self._lengths[-1]]

    def hold(self, step: int) -> None:
        """Recompute a step's segment, unless it is the one that is held."""
        first = step - step % self._lengths[-1]
        if first != self._first:
            level = min(level for level in self._kept if level > step)
            state = self._kept[level]
            self._kept = {n: x for n, x in self._kept.items() if self._keeps(n, first)}
            state = copy.deepcopy(state)  # only now, when the spent checkpoints have made room
            self._hold(first, level, state, self._backward_step)

    def _hold(
        self, first: int, level: int, state: State, backward_step: BackwardStep[State, Step]
    ) -> State:
        """Go back from a time level to the segment that begins with the step `first`."""
        self._first = first
        for step in range(level - 1, first - 1, -1):
            if step + 1 not in self._kept and self._keeps(step + 1, first):
                self._kept[step + 1] = copy.deepcopy(state)
            slot = step % self._lengths[-1]
            state, self._held[slot] = backward_step(step, state, self._held.pop(slot, None))
        return state

    def _keeps(self, level: int, first: int) -> bool:
        """Whether a time level ends a segment, within a longer one that holds a step."""
        return any(
            (level % inner == 0 or level == self._steps) and (level - 1) // outer == first // outer
            for outer, inner in itertools.pairwise(self._lengths)
        )
