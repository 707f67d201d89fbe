"""The best control at every step, which is most of a solve's memory."""

import math
from collections.abc import Mapping

import numpy as np

from femcache.fem.explicit.hjb import Hjb
from femcache.fem.explicit.stepping import Snapshots, Stepper
from femcache.fem.game import Aggregates
from femcache.models.rules.terms import Rules


def segment_length(steps: int, recompute: bool) -> int:
    """How many steps of control are held at once. The square root needs the least memory."""
    return math.ceil(math.sqrt(2 * steps)) if recompute else steps


class ControlHistory:
    """The best answer to some aggregates.

    The steps form segments. One segment's controls are held; another's are recomputed, to the
    same bits, from the value kept at its end.
    """

    def __init__(self, stepper: Stepper, rules: Rules, itemsize: int, recompute: bool) -> None:
        self.hjb = Hjb(stepper, rules, rules.needs_slopes)
        self._length = length = segment_length(stepper.steps, recompute)
        self._segments = [
            range(stepper.steps)[n : n + length] for n in range(0, stepper.steps, length)
        ]
        layers, plane = stepper.scheme.shape
        rows = layers + stepper.scheme.policy_rows
        self._controls = np.zeros((length, rows, plane), f"f{itemsize}")
        self._ends = np.zeros((len(self._segments), layers, plane))
        self._held, self.dtype = 0, self._controls.dtype

    def optimise(
        self, aggregates: Aggregates, final: Mapping[str, float], snapshots: Snapshots
    ) -> np.ndarray:
        """Answer the aggregates, and return the value at time 0."""
        self.hjb.start(aggregates, final, snapshots)
        for segment in reversed(range(len(self._segments))):
            self._ends[segment] = self.hjb.value
            self._hold(segment, snapshots)
        return self.hjb.value.copy()

    def __call__(self, step: int) -> np.ndarray:
        segment = step // self._length
        if segment != self._held:
            self.hjb.value[:] = self._ends[segment]
            self._hold(segment, None)
        return self._controls[step % self._length]

    def _hold(self, segment: int, snapshots: Snapshots | None) -> None:
        self._held = segment
        self.hjb.sweep(reversed(self._segments[segment]), self, snapshots=snapshots)
