"""The exact answer of the `lq` game, from its Riccati equations."""

import numpy as np
from scipy.integrate import solve_bvp, solve_ivp

from .axes import AXES


def riccati(case):
    """The summary figures without walls. The value is y·P·y/2 + q·y + r in y = (h, x, s)."""
    model, horizon = case["model"], case["time"]["horizon"]
    effort, congestion, tracking = (
        model[f"{k}_cost"] for k in ("control", "congestion", "tracking")
    )
    gap = np.array([-model["channel_weight"], -model["popularity_weight"], 1.0])
    rates, levels, noise, mean0, std0 = np.zeros((5, 3))
    for k, axis in enumerate(case["states"][name] for name in AXES):
        if "value" in axis:
            mean0[k] = axis["value"]
        else:
            rates[k], levels[k] = axis.get("reversion", 0), axis.get("mean", 0)
            noise[k] = axis.get("volatility", 0)
            mean0[k], std0[k] = axis["initial"]["mean"], axis["initial"]["std"]
    linear, push, up = -np.diag(rates), rates * levels, np.array([0.0, 0.0, 1.0])

    def integrate(rate, span, start):
        return solve_ivp(rate, span, start, "DOP853", dense_output=True, rtol=1e-11, atol=1e-13).sol

    def curvature_rate(_, flat):
        p = flat.reshape(3, 3)
        own = tracking * np.outer(gap, gap) - np.outer(p[2], p[2]) / effort
        return -(own + linear @ p + p @ linear).ravel()

    curvature = integrate(curvature_rate, (horizon, 0), np.zeros(9))

    def rates_of_means(time, unknowns):
        mean, q = unknowns[:3], unknowns[3:6]
        p = curvature(time).reshape(3, 3)
        control = -(p[2] @ mean + q[2]) / (effort + congestion)
        target, pull = (
            model["target"] + model["crowd_weight"] * mean[2],
            q[2] + congestion * control,
        )
        q_rate = tracking * target * gap - linear @ q - p @ push + p[2] * pull / effort
        r_rate = (
            pull**2 / (2 * effort) - tracking * target**2 / 2 - push @ q - noise**2 @ np.diag(p) / 2
        )
        return [*(linear @ mean + push + up * control), *q_rate, r_rate]

    times = np.linspace(0, horizon, 100)
    means = solve_bvp(
        lambda t, y: np.transpose([rates_of_means(*pair) for pair in zip(t, y.T, strict=True)]),
        lambda start, end: np.concatenate([start[:3] - mean0, end[3:]]),
        times,
        np.zeros((7, len(times))),
        tol=1e-8,
    )
    assert means.success

    def covariance_rate(time, flat):
        feedback = linear - np.outer(up, curvature(time)[6:]) / effort
        spread = feedback @ flat.reshape(3, 3)
        return (spread + spread.T + np.diag(noise**2)).ravel()

    covariance = integrate(covariance_rate, (0, horizon), np.diag(std0**2).ravel())
    p, start, final = curvature(0).reshape(3, 3), means.y[:, 0], means.y[2, -1]
    return {
        "cost": (mean0 @ p @ mean0 + np.diag(p) @ std0**2) / 2 + start[3:6] @ mean0 + start[6],
        "storage_mean_final": final,
        "storage_std_final": covariance(horizon)[8] ** 0.5,
        "control_mean": (final - mean0[2]) / horizon,
    }
