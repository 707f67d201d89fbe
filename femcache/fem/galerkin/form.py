"""The Hamilton-Jacobi-Bellman equation in weak form.

With τ the time to the horizon, the value v satisfies, for every test function w,

    ∫ ∂v/∂τ w dx = control + motion − speed · penalty

The cost and the drift along the controlled axis s are those of the best control for ∂v/∂s, given at
the quadrature points. As that control minimises their sum, it may be held fixed in the derivative
by v. So Newton's method is policy iteration, and the transpose of its matrix moves the density.

The penalty is the continuous interior penalty of Burman and Hansbo (Comput. Methods Appl. Mech.
Engrg. 193, 2004). It vanishes on smooth functions, so the order is kept.
"""

from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl import avg, jump, max_value

from femcache.fem.galerkin.domain import Domain
from femcache.fem.galerkin.points import Points
from femcache.problem.definition import Axis


class WeakForm(NamedTuple):
    """Linear forms in the test function. Only `control` changes during a solve."""

    mass: Any
    control: Any
    motion: Any
    penalty: Any


def hjb_terms(
    v: Any, domain: Domain, axes: list[Axis], cells: Points, walls: Points, viscosity: Any
) -> WeakForm:
    """The terms for the value function `v`. The last axis is controlled."""
    mesh, element = domain.space.mesh, domain.local.element
    w, n = ufl.TestFunction(domain.space), ufl.FacetNormal(mesh)
    dx = cells.dx  # one rule for all terms keeps them consistent on distorted cells
    ds, dS = (measure(degree=2 * element.degree + 1) for measure in (ufl.ds, ufl.dS))
    s, h = len(axes) - 1, _cell_widths(domain)
    # As functions, the drifts and the diffusions σ²/2 leave one compiled form to serve every
    # problem.
    drifts, diffusions = zip(
        *(_motion(domain, k, each) for k, each in enumerate(axes)), strict=True
    )
    gamma = fem.Constant(mesh, 0.05 if element.degree == 1 else 0.1 / element.degree**3.5)
    kappa = fem.Constant(mesh, 1 / (element.degree * (element.degree + 1)))

    def kinks(k: int) -> Any:
        """The interior penalty on jumps of the derivative along an axis."""
        width = ufl.min_value(h[k]("+"), h[k]("-"))
        return gamma * width**2 * abs(n[k]("+")) * jump(v.dx(k)) * jump(w.dx(k))

    # At a wall, `walls` holds what stopping there adds to the cost and to the drift.
    control = sum((at.cost + at.drift * v.dx(s)) * w * at.dx for at in (cells, walls))
    # Viscosity times ∂²v/∂s², by parts. In divergence form it would act as a drift where it varies.
    control -= v.dx(s) * (viscosity * w).dx(s) * dx
    control += v.dx(s) * viscosity * w * n[s] * ds

    motion = sum(-v.dx(k) * (diffusions[k] * w).dx(k) * dx for k in range(s + 1))
    for k, drift in enumerate(drifts[:s]):
        motion += drift * v.dx(k) * w * dx
        # Drift out of the domain is lost, in a layer of Lobatto's weight.
        motion -= kappa * h[k] * max_value(drift * n[k], 0) * v.dx(k) * w * ds
        # Noise that is strong on the scale of a cell needs no help against oscillations.
        unchecked = max_value(abs(drift) - 2 * element.degree * diffusions[k] / h[k], 0)
        motion -= avg(unchecked) * kinks(k) * dS

    return WeakForm(v * w * dx, control, motion, kinks(s) * dS)


def _motion(domain: Domain, k: int, axis: Axis) -> tuple[Any, Any]:
    drift, diffusion = fem.Function(domain.space), fem.Function(domain.space)
    low, high = axis.range
    drift.x.array[:], volatility = axis.motion(domain.local.points[:, k].clip(low, high))
    diffusion.x.array[:] = volatility**2 / 2
    return drift, diffusion


def _cell_widths(domain: Domain) -> Any:
    """A cell's width along each axis. One diameter would mix the axes' units."""
    widths = domain.local.widths()
    space = fem.functionspace(domain.space.mesh, ("DG", 0, (widths.shape[1],)))
    function = fem.Function(space)
    function.x.array.reshape(widths.shape)[space.dofmap.list[:, 0]] = widths
    return function
