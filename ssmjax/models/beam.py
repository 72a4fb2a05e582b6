"""A planar beam, straight or on a circular arc."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.fem import (
    BeamElement,
    BeamNodes,
    CantileverLocking,
    DofMap,
    ElementForce,
    ExactBeamForce,
    Layout,
    Limit,
    all_positive,
    assemble,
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
from ssmjax.forces import DampingLike
from ssmjax.numerics import (
    RealLike,
    ScalarLike,
    brief_kernel,
    concrete,
    nan_unless,
    on_device,
    real_scalar,
    whole_number,
)
from ssmjax.system import System

# How many of (u, w, rotation) are fixed at the first node and at the last.
_FIXED = {"pinned": (2, 2), "clamped": (3, 3), "cantilever": (3, 0)}
_THEORIES = ("von_karman", "exact")


@brief_kernel
def _build(
    thickness: Float[Array, "*elements"],
    rise: Float[Array, ""],
    length: Float[Array, ""],
    width: Float[Array, ""],
    modulus: Float[Array, ""],
    density: Float[Array, ""],
    layout: Layout,
) -> tuple[Float[Array, "nodes 2"], BeamElement, list[Array], Float[Array, " n"]]:
    """The nodes, the elements, the entries of the mass and of the stiffness, and the load."""
    count = len(layout.dofs)
    spacing = length / count
    x = length * np.linspace(-0.5, 0.5, count + 1, dtype=length.dtype)
    # The arc is written with its curvature, not its radius, to be smooth through zero rise.
    bend = 2 * rise / (rise**2 + length**2 / 4)
    drop = bend * x**2 / (1 + jnp.sqrt(1 - (bend * x) ** 2))
    climb = drop[:-1] - drop[1:]
    chord = jnp.sqrt(spacing**2 + climb**2)
    valid = all_positive(thickness, length, width, modulus, density, length / 2 - abs(rise))
    section = width, nan_unless(valid, thickness), modulus, density
    elements = BeamElement(*jnp.broadcast_arrays(chord, spacing / chord, climb / chord, *section))
    matrices = [assemble(hessian(f, 6), elements, layout) for f in (beam_velocities, beam_strains)]
    load = jnp.zeros(layout.size, x.dtype).at[layout.dofs[:, 0, 1::3]].add(spacing / 2, mode="drop")
    return jnp.stack([x + length / 2, rise - drop], 1), elements, matrices, load


def beam(
    thickness: RealLike = 1e-3,
    rise: ScalarLike = 0.0,
    elements: int = 10,
    supports: str = "pinned",
    length: ScalarLike = 1.0,
    width: ScalarLike = 0.1,
    youngs_modulus: ScalarLike = 70e9,
    density: ScalarLike = 2700.0,
    damping_modulus: ScalarLike = 1e8,
    theory: str = "von_karman",
    *,
    damping: DampingLike = None,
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
        damping: As for `System`, in place of that by `damping_modulus`. A cantilever that swings
            far needs `MaterialDamping`.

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
    rise = on_device(real_scalar(rise, "rise"), dtype)
    height, span = concrete(rise), concrete(length)
    if height is not None and span is not None and abs(height) >= span / 2:
        raise InputError("The rise reaches a semicircle. Keep it below half of the length.")
    damping = viscous_damping(damping_modulus, modulus) if damping is None else damping
    thickness = element_thickness(thickness, (elements,), dtype)

    free = np.ones((elements + 1, 3), bool)
    free[0, : _FIXED[supports][0]] = free[-1, : _FIXED[supports][1]] = False
    dofs = number_dofs(np.arange(elements)[:, None] + np.arange(2), free)
    coordinates, parts, matrices, load = _build(
        thickness, rise, length, width, modulus, density, dofs.stiffness
    )
    exact, translations = theory == "exact", on_device(dofs.of_nodes[:, :2])
    limit = CantileverLocking if supports == "cantilever" and not exact else Limit
    mesh = BeamNodes(
        coordinates, translations, DofMap(dofs.size), dofs.of_elements, parts, limit, exact
    )
    force = ExactBeamForce(mesh) if exact else ElementForce(beam_strains, parts, mesh)
    mass, stiffness = map(dofs.stiffness.matrix, matrices)
    return System(mass, stiffness, damping, force, load)
