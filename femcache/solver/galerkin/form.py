"""The Hamilton-Jacobi-Bellman equation in weak form.

With τ the time to the horizon, the value v satisfies, for every test function w,

    ∫ ∂v/∂τ w dx = ∫ H w dx + viscosity + motion − Σₖ speedₖ · penaltyₖ

The Hamiltonian H = cost + Σ move · costate is that of the best control, at the quadrature points.
That control minimises H, so it may be held fixed in the derivative by v. Newton's method is policy
iteration, and the transpose of its matrix moves the density. H and the viscosity change in every
step, and `varying.py` assembles them. The forms here are the terms that never change.

The penalty is the continuous interior penalty of Burman and Hansbo (Comput. Methods Appl. Mech.
Engrg. 193, 2004). It vanishes on smooth functions, so the order is kept.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import avg, jump, max_value

from femcache.problem.definition import Axis
from femcache.solver import compat
from femcache.solver.galerkin.domain import Domain
from femcache.solver.galerkin.points import cell_rule


class WeakForm(NamedTuple):
    """Bilinear forms, on one copy of the mesh."""

    mass: Any
    motion: Any
    """The motion that depends on nothing but its own axis."""
    penalty: Any
    speeds: Any
    """The constant in `penalty`, with a number for each axis."""


def fixed_terms(domain: Domain, axes: list[Axis]) -> WeakForm:
    """The axes' drifts and diffusions σ²/2 are functions, so that one form serves every problem."""
    mesh, element = domain.space.mesh, domain.plain.element
    v, w, n = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space), ufl.FacetNormal(mesh)
    # The Hamiltonian's rule keeps all terms consistent on distorted cells.
    dx = ufl.dx(metadata=compat.custom_rule(*cell_rule(mesh.basix_cell(), element.degree)))
    ds, dS = (measure(degree=2 * element.degree + 1) for measure in (ufl.ds, ufl.dS))
    h, speeds = _cell_widths(domain), fem.Constant(mesh, np.zeros(len(axes)))
    gamma = fem.Constant(mesh, 0.05 if element.degree == 1 else 0.1 / element.degree**3.5)
    kappa = fem.Constant(mesh, 1 / (element.degree * (element.degree + 1)))

    motion = penalty = 0
    for k, axis in enumerate(axes):
        drift, diffusion = _motion(domain, k, axis)
        width = ufl.min_value(h[k]("+"), h[k]("-"))
        kinks = gamma * width**2 * abs(n[k]("+")) * jump(v.dx(k)) * jump(w.dx(k))
        penalty += speeds[k] * kinks * dS
        motion += (drift * v.dx(k) * w - v.dx(k) * (diffusion * w).dx(k)) * dx
        # Drift out of the domain is lost, in a layer of Lobatto's weight.
        motion -= kappa * h[k] * max_value(drift * n[k], 0) * v.dx(k) * w * ds
        # Noise that is strong on the scale of a cell needs no help against oscillations.
        unchecked = max_value(abs(drift) - 2 * element.degree * diffusion / h[k], 0)
        motion -= avg(unchecked) * kinks * dS
    return WeakForm(v * w * dx, motion, penalty, speeds)


def _motion(domain: Domain, k: int, axis: Axis) -> tuple[Any, Any]:
    drift, diffusion = fem.Function(domain.space), fem.Function(domain.space)
    low, high = axis.range
    drift.x.array[:], volatility = axis.motion(domain.plain.points[:, k].clip(low, high))
    diffusion.x.array[:] = volatility**2 / 2
    return drift, diffusion


def _cell_widths(domain: Domain) -> Any:
    """A cell's width along each axis. One diameter would mix the axes' units."""
    widths = domain.plain.widths()
    space = fem.functionspace(domain.space.mesh, ("DG", 0, (widths.shape[1],)))
    function = fem.Function(space)
    function.x.array.reshape(widths.shape)[space.dofmap.list[:, 0]] = widths
    return function
