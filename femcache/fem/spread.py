"""How wide the population is along an axis, and how fine a mesh must be to keep it so."""

import math

import numpy as np

from femcache.case.states import Reverting
from femcache.models.motion import Motion

_USUAL_CELLS = 32
_STIFFEST = 16  # reversion times horizon; explicit substeps grow in proportion
_WIDENING = 1.25  # of the final deviation, beyond which a mesh is too coarse


def drift_dominates(motion: Motion, horizon: float) -> bool:
    """Whether the lattice moves this axis's reversion by limited transport.

    The cells do not decide it, so that every mesh of a case converges by the same rule.
    """
    axis = motion.axis
    if motion.rates()[0] * horizon > _STIFFEST * (1 + 1e-9):
        return False
    usual = axis.initial.mean + axis.initial.std * np.array([-1, 0, 1])
    drift, volatility = motion(usual.clip(*axis.range) if motion.own else usual)
    return bool(np.abs(drift).max() * np.ptp(axis.range) / _USUAL_CELLS > volatility[1] ** 2)


def final_spread(axis: Reverting, horizon: float, upwinded: bool) -> tuple[float, float]:
    """The deviation at the horizon if there were no walls, and the longest cell that keeps it.

    Args:
        upwinded: Whether the scheme adds noise wherever the drift across a cell outweighs it.
    """
    rate, noise = axis.reversion, axis.volatility**2
    # Earlier than this, the axis has forgotten what happened.
    span = min(horizon, 10 / rate)
    times = np.linspace(horizon - span, horizon, 257)
    decay = np.exp(-rate * times)
    gathered = -np.expm1(-2 * rate * times) / (2 * rate)
    initial = min(axis.initial.std, np.ptp(axis.range) / math.sqrt(12))
    std = np.sqrt((initial * decay) ** 2 + noise * gathered)
    speed = rate * np.hypot((axis.initial.mean - axis.mean) * decay, 0.8 * std)
    kept = np.exp(-2 * rate * (horizon - times))

    def added(cell: float) -> float:
        return float(np.trapezoid(np.maximum(speed * cell - noise, 0.0) * kept, times))

    cell = final = float(std[-1])
    while upwinded and added(cell) > (_WIDENING**2 - 1) * final**2 > 0:
        cell *= 0.9
    return final, cell
