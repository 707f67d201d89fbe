"""One axis of the tensor grid, and the motion along it that no control affects."""

from typing import Any

import numpy as np
from scipy.linalg import expm

AXES = ("channel", "popularity", "storage")


class Axis:
    """Evenly spaced `points`, the initial `mass` at each, and the `rates` of jumps between them."""

    def __init__(self, table: dict[str, Any], cells: int) -> None:
        if "value" in table:
            self.points, self.mass = np.array([table["value"]]), np.ones(1)
            self.rates = np.zeros((1, 1))
            return
        self.points, self.spacing = np.linspace(
            *table.get("range", (0, 1)), cells + 1, retstep=True
        )
        widths = self.spacing * np.r_[0.5, np.ones(cells - 1), 0.5]
        initial = table["initial"]
        mass = widths * np.exp(-(((self.points - initial["mean"]) / initial["std"]) ** 2) / 2)
        self.mass = mass / mass.sum()

        # Central fluxes between neighbours, and none through the walls.
        faces = (self.points[1:] + self.points[:-1]) / 2
        drift = table.get("reversion", 0) * (table.get("mean", 0) - faces)
        noise = table.get("volatility", 0) ** 2 / self.spacing
        up, down = (noise + drift) / (2 * widths[:-1]), (noise - drift) / (2 * widths[1:])
        jumps = np.diag(up, 1) + np.diag(down, -1)
        self.rates = jumps - np.diag(jumps.sum(axis=1))

    def transition(self, time: float) -> np.ndarray | None:
        """From a function of the state to its expectation `time` later; None if nothing moves."""
        return expm(self.rates * time) if self.rates.any() else None


def along_axes(matrices: list[np.ndarray | None], field: np.ndarray) -> np.ndarray:
    """Apply each axis's matrix to a field over channel, popularity and storage."""
    channel, popularity, storage = matrices
    if channel is not None:
        field = (channel @ field.reshape(len(channel), -1)).reshape(field.shape)
    if popularity is not None:
        field = popularity @ field
    if storage is not None:
        field = (field.reshape(-1, len(storage)) @ storage.T).reshape(field.shape)
    return field
