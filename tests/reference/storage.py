"""Controlled motion along storage: upwind differences with the monotonised central limiter.

Fields are lines by storage points. `idle` and `barrier` have one entry for each line.
"""

import math

import numba
import numpy as np


@numba.njit(inline="always")
def limited(a, b):
    return math.copysign(min(2 * abs(a), 2 * abs(b), abs(a + b) / 2), a) if a * b > 0 else 0.0


@numba.njit(inline="always")
def cheapest(price, low, high, convex):
    """The least of price · c plus the convex cost over [low, high], and the c that gives it."""
    quadratic, barrier, pole = convex
    if low > high:
        return np.inf, 0.0
    if barrier > 0:
        control = min(max(pole + barrier / price, low), high) if price < 0 else low
        return price * control - barrier * math.log(pole - control), control
    control = min(max(-price / quadratic, low), high)
    return (price + quadratic * control / 2) * control, control


@numba.njit(cache=True)
def hamiltonian(value, spacing, idle, gain, bounds, linear, quadratic, barrier, pole):
    """The least of drift · slope plus the control's cost, and the control that gives it."""
    lines, points = value.shape
    least, control = np.empty_like(value), np.empty_like(value)
    # The outer slopes stay 0, since drift into a wall is lost.
    slopes, bends = np.zeros(points + 1), np.zeros(points)
    low, high = bounds
    for k in range(lines):
        for i in range(1, points):
            slopes[i] = (value[k, i] - value[k, i - 1]) / spacing
        for i in range(1, points - 1):
            bends[i] = slopes[i + 1] - slopes[i]
        bends[0], bends[-1] = bends[1], bends[-2]
        rest, convex = -idle[k] / gain, (quadratic, barrier[k], pole)
        for i in range(points):
            above, below = slopes[i + 1], slopes[i]
            if i < points - 1:
                above -= limited(bends[i], bends[i + 1]) / 2
            if i > 0:
                below += limited(bends[i], bends[i - 1]) / 2
            up, rising = cheapest(linear + gain * above, max(low, rest), high, convex)
            down, falling = cheapest(linear + gain * below, low, min(high, rest), convex)
            up, down = up + idle[k] * above, down + idle[k] * below
            least[k, i], control[k, i] = (up, rising) if up < down else (down, falling)
    return least, control


@numba.njit(cache=True)
def transport(mass, control, spacing, idle, gain):
    """The rate at which the mass at each point changes."""
    lines, points = mass.shape
    change, up, down = np.zeros_like(mass), np.empty(points), np.empty(points)
    for k in range(lines):
        for i in range(points):
            # The drift decides what is upwind, since the other axes can leave a mass just below 0.
            speed = (idle[k] + gain * control[k, i]) / spacing
            up[i], down[i] = max(speed, 0.0) * mass[k, i], max(-speed, 0.0) * mass[k, i]
        for i in range(points - 1):
            flux = up[i] - down[i + 1]
            if 1 < i < points - 3:  # mass piles up at a wall, so no slope is taken from one
                flux += limited(up[i] - up[i - 1], up[i + 1] - up[i]) / 2
                flux += limited(down[i + 1] - down[i], down[i + 2] - down[i + 1]) / 2
            change[k, i] -= flux
            change[k, i + 1] += flux
    return change
