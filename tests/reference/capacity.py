"""`lq` contents under a capacity, as one quadratic programme in their mean controls.

A price moves only the means. Nash's conditions for them are those of a planner whose tracking
cost is divided by 1 − crowd_weight. The spread about the means costs what Riccati's equation says.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls


class Exact(NamedTuple):
    cost: float
    price_mean: float
    final_price: float
    final_storage: list[float]


def exact(case, terminal=0.0, steps=400):
    """The answer for a case with listed contents, and a terminal cost of terminal (1 − s)² / 2."""
    model, storage, time = case.model, case.states.storage, case.time
    effort, tracking, own = model["control_cost"], model["tracking_cost"], 1 - model["crowd_weight"]
    pull = tracking if case.game.objective == "social" else tracking / own
    dt, start = time.horizon / steps, storage.initial.mean
    ends = dt * np.arange(1, steps + 1)
    middles, worth = ends - dt / 2, np.exp(-time.discount * ends)
    weights = dt * np.exp(-time.discount * middles)
    target = model["target"]
    if isinstance(target, dict):
        target = np.interp(middles, target["times"], target["values"])
    contents = case.catalogue.contents
    aims = [target + model["popularity_weight"] * each.popularity.value for each in contents]
    sizes = np.array([each.size or model.get("file_size", 1.0) for each in contents])

    to_ends = dt * np.tri(steps)
    gaps, last = own * (to_ends - dt / 2 * np.eye(steps)), to_ends[-1]
    hessian = np.diag(effort * weights) + pull * gaps.T * weights @ gaps
    hessian += terminal * worth[-1] * np.outer(last, last)
    forces = [
        pull * gaps.T @ (weights * (aim - own * start)) + terminal * worth[-1] * (1 - start) * last
        for aim in aims
    ]
    free, answer = (
        np.linalg.solve(hessian, np.transpose(forces)),
        np.linalg.solve(hessian, to_ends.T),
    )
    excess = (start + to_ends @ free) @ sizes - case.catalogue.capacity
    root = cholesky(sizes @ sizes * to_ends @ answer)
    charges = nnls(root, solve_triangular(root, excess, trans="T"), maxiter=100 * steps)[0]
    controls = (free - np.outer(answer @ charges, sizes)).T

    def riccati(t, y):
        slope = y[0] ** 2 / effort - tracking + time.discount * y[0]
        return slope, -np.exp(-time.discount * t) * storage.volatility**2 * y[0] / 2

    bend, noise = solve_ivp(riccati, (time.horizon, 0), (terminal, 0), rtol=1e-10).y[:, -1]
    cost = len(contents) * (bend * storage.initial.std**2 / 2 + noise)
    for control, aim in zip(controls, aims, strict=True):
        gap = own * start + gaps @ control - aim
        cost += weights @ (effort * control**2 + tracking * gap**2) / 2
        cost += terminal * worth[-1] * (1 - start - last @ control) ** 2 / 2
    paid = charges / worth
    return Exact(cost, paid.sum() / time.horizon, paid[-1], list(start + controls @ last))
