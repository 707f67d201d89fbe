"""Where along each axis a solution needs nodes."""

import numpy as np

from femcache.fem.explicit.scheme import Scheme


def error_indicators(scheme: Scheme, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each axis of a uniform generated mesh, the density of nodes that it wants.

    The cost's error is the value's local error weighted by the population: about h² times the
    value's curvature times the density. The sum is least where the nodes lie as densely as the
    cube root of that product. Both factors are taken as profiles along the axis.
    """
    comm = scheme.comm
    sizes = [len(nodes) for nodes in scheme.axes.values()]
    shape = (len(fields["value"]), scheme.shape[0], *sizes[-2::-1])
    masses = (fields["density"] * np.multiply(*scheme.weights)).reshape(shape)
    values = fields["value"].reshape(shape)

    def profile(array: np.ndarray, kept: int) -> np.ndarray:
        local = array.sum(axis=tuple(k for k in range(1, array.ndim) if k != kept))
        return np.concatenate(comm.allgather(local), axis=1) if kept == 1 else comm.allreduce(local)

    indicators = {}
    for kept, name in enumerate(reversed(scheme.axes), start=1):
        elsewhere = masses.sum(axis=kept, keepdims=True)
        value = profile(values * (comm.allreduce(elsewhere) if kept == 1 else elsewhere), kept)
        curvature = np.pad(np.abs(np.diff(value, 2)), ((0, 0), (1, 1)), mode="edge")
        wanted = np.cbrt((np.abs(profile(masses, kept)) * curvature).sum(axis=0))
        # Rounding makes the mesh the same on any number of ranks.
        indicators[name] = np.round(wanted / (wanted.max() or 1.0), 2)
    return indicators
