"""A planar beam, straight or on a circular arc."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.fem import (
    BeamDamping,
    BeamElement,
    BeamNodes,
    CantileverLocking,
    ElementDofs,
    ElementForce,
    ExactBeamForce,
    Layout,
    Limit,
    all_positive,
    arrays_for,
    as_dtype,
    assemble,
    assemble_on_host,
    beam_strains,
    beam_velocities,
    element_thickness,
    hessian,
    model_dtype,
    number_dofs,
    positive_scalars,
    require_buildable,
    viscous_damping,
)
from ssmjax.numerics import (
    concrete,
    is_traced,
    kernel,
    nan_unless,
    on_device,
    real_scalar,
    small_kernel,
    whole_number,
)
from ssmjax.system import System

# How many of (u, w, rotation) are fixed at the first node and at the last.
_FIXED = {"pinned": (2, 2), "clamped": (3, 3), "cantilever": (3, 0)}
_THEORIES = ("von_karman", "exact")


def _arc(
    thickness: Float[Array, " elements"],
    rise: Float[Array, ""],
    length: Float[Array, ""],
    width: Float[Array, ""],
    modulus: Float[Array, ""],
    density: Float[Array, ""],
) -> tuple[Float[Array, "nodes 2"], BeamElement]:
    xp, count = arrays_for(thickness, rise, length, width, modulus, density), len(thickness)
    spacing = length / count
    x = length * np.linspace(-0.5, 0.5, count + 1, dtype=length.dtype)
    # The arc is written with its curvature, not its radius, to be smooth through zero rise.
    bend = 2 * rise / (rise**2 + length**2 / 4)
    drop = bend * x**2 / (1 + xp.sqrt(1 - (bend * x) ** 2))
    climb = -xp.diff(drop)
    chord = xp.hypot(spacing, climb)
    if xp is jnp:
        valid = all_positive(thickness, length, width, modulus, density, length / 2 - abs(rise))
        thickness = nan_unless(valid, thickness)
    properties = chord, spacing / chord, climb / chord, width, thickness, modulus, density
    coordinates = xp.stack([x + length / 2, rise - drop], 1)
    return coordinates, BeamElement(*xp.broadcast_arrays(*properties))


@small_kernel
def _matrices(elements: BeamElement, layout: Layout) -> list[Array]:
    return [
        assemble(hessian(terms, 6), elements, layout) for terms in (beam_velocities, beam_strains)
    ]


def beam(
    thickness: Any = 1e-3,
    rise: Any = 0.0,
    elements: int = 10,
    supports: str = "pinned",
    length: Any = 1.0,
    width: Any = 0.1,
    youngs_modulus: Any = 70e9,
    density: Any = 2700.0,
    damping_modulus: Any = 1e8,
    theory: str = "von_karman",
) -> System:
    """A finite-element beam in the plane of x and z.

    The defaults are the paper's straight beam, and `thickness=7e-3, rise=5e-3` is its arch. Free
    DOFs are ordered node by node as `(u, w, rotation)`. The load is a unit line load, lumped on
    the vertical DOFs, and the damping is `damping_modulus / youngs_modulus * K`.

    Args:
        thickness: One number, or one for each element.
        rise: The height of the middle of a circular arc above its ends.
        supports: `"pinned"` (both displacements held at both ends), `"clamped"` or
            `"cantilever"` (clamped at x = 0).
        theory: `"von_karman"` has the axial strain `u' + w'^2 / 2`, and a cubic force. It suits
            ends that cannot move, and locks in a cantilever. `"exact"` has the same DOFs and
            matrices, is right at any rotation and does not lock, but is not a polynomial.
            Damp a cantilever that swings far by its mass, and not by `damping_modulus`.

    >>> beam(thickness=7e-3, rise=5e-3).size
    29
    """
    if not isinstance(supports, str) or supports not in _FIXED:
        raise InputError(f"supports is {supports!r}. Choose one of {', '.join(map(repr, _FIXED))}.")
    if not isinstance(theory, str) or theory not in _THEORIES:
        raise InputError(f"theory is {theory!r}. Choose {' or '.join(map(repr, _THEORIES))}.")
    elements = whole_number(elements, "elements", 2 if supports == "clamped" else 1)
    require_buildable(3 * elements)
    dtype = model_dtype(thickness, rise, length, width, youngs_modulus, density, damping_modulus)
    length, width, modulus, density = positive_scalars(
        dtype, length=length, width=width, youngs_modulus=youngs_modulus, density=density
    )
    rise = as_dtype(real_scalar(rise, "rise"), dtype)
    if (too_high := concrete(abs(rise) >= length / 2)) is not None and too_high:
        raise InputError("The rise reaches a semicircle. Keep it below half of the length.")
    damping = viscous_damping(damping_modulus, modulus)
    shape = element_thickness(thickness, (elements,), dtype), rise, length, width, modulus, density
    traced = is_traced(shape)
    coordinates, parts = jax.tree.map(on_device, (kernel(_arc) if traced else _arc)(*shape))

    free = np.ones((elements + 1, 3), bool)
    free[0, : _FIXED[supports][0]] = free[-1, : _FIXED[supports][1]] = False
    connectivity = np.arange(elements)[:, None] + np.arange(2)
    share = np.zeros(free.shape, dtype)
    np.add.at(share[:, 1], connectivity, 0.5 / elements)
    dofs = number_dofs(connectivity, free)
    layout = dofs.stiffness
    if traced or layout.pattern is not None:
        mass, stiffness = map(layout.matrix, _matrices(parts, layout))
    else:
        mass, stiffness = (
            assemble_on_host(terms, parts, layout) for terms in (beam_velocities, beam_strains)
        )
    exact, translations = theory == "exact", on_device(dofs.of_nodes[:, :2])
    limit: Limit | None = None
    if supports == "cantilever":
        held = parts, ElementDofs(np.asarray(dofs.of_elements))
        limit = (BeamDamping if exact else CantileverLocking)(*held)
    mesh = BeamNodes(coordinates, translations, dofs.size, dofs.of_elements, parts, limit, exact)
    force = (
        ExactBeamForce(mesh) if exact else ElementForce(beam_strains, parts, dofs.of_elements, mesh)
    )
    return System(mass, stiffness, damping, force, length * share[free])
