"""A rectangular von Karman plate, or a shallow shell that is curved across its width."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.errors import InputError, warn
from ssmjax.fem import (
    DofMap,
    ElementForce,
    FreeEdgeLocking,
    Layout,
    Limit,
    Numbering,
    PanelElement,
    PanelNodes,
    all_positive,
    assemble,
    element_thickness,
    model_dtype,
    number_dofs,
    panel_strains,
    positive_scalars,
    require_buildable,
    stiffness_parts,
    unit_mass,
    viscous_damping,
)
from ssmjax.forces import DampingLike
from ssmjax.numerics import (
    AnyArray,
    RealLike,
    ScalarLike,
    concrete,
    nan_unless,
    on_device,
    real_scalar,
    small_kernel,
    whole_number,
)
from ssmjax.system import System

# For u, v and w: how many of the value and the slope across the edge are held along it.
_HELD = {"free": (0, 0, 0), "pinned": (1, 1, 1), "clamped": (1, 1, 2)}


def _number(elements: tuple[int, ...], supports: tuple[str, ...]) -> Numbering:
    grid = np.add(elements, 1)
    free = np.ones((*grid, 3, 2, 2), bool)  # By node, displacement, y derivative and x derivative.
    for field in range(3):
        free[[0, -1], :, field, :, : _HELD[supports[0]][field]] = False
        free[:, [0, -1], field, : _HELD[supports[1]][field], :] = False
    first = np.arange(grid.prod()).reshape(grid)[:-1, :-1].reshape(-1, 1)
    corners = first + np.array([0, 1, grid[1], grid[1] + 1])
    return number_dofs(corners, free.reshape(-1, 12), mass_fields=3)


@small_kernel
def _build(
    thickness: Float[Array, "*elements"],
    rise: Float[Array, ""],
    length: Float[Array, ""],
    width: Float[Array, ""],
    modulus: Float[Array, ""],
    poisson_ratio: Float[Array, ""],
    density: Float[Array, ""],
    counts: tuple[int, ...],
    layouts: tuple[Layout, Layout],
) -> tuple[Array, Array, Array, Array, PanelElement]:
    """The entries of the mass and of the stiffness, the load, the nodes and the elements."""
    along, across = counts
    valid = all_positive(thickness, length, width, modulus, density, width / 2 - jnp.abs(rise))
    valid &= _is_admissible(poisson_ratio)
    x, y = (np.linspace(0, 1, count + 1, dtype=rise.dtype) for count in counts)
    slope = 4 * rise / width * np.tile(1 - 2 * y[:-1], along)
    sizes = length / along, width / across, nan_unless(valid, thickness).ravel()
    properties = *sizes, modulus, poisson_ratio, density, slope, -8 * rise / width**2
    elements = PanelElement(*jnp.broadcast_arrays(*properties))
    axes = length * x[:, None], width * y[None], 4 * rise * (y * (1 - y))[None]

    # Elements differ only in their thickness and their place across the width.
    row = jax.tree.map(lambda leaf: leaf[:across], elements)._replace(
        thickness=jnp.ones_like(y[1:])
    )
    parts, inertia = jax.vmap(stiffness_parts)(row), unit_mass(jax.tree.map(lambda x: x[0], row))

    def stiffness(element: tuple[Array, Array]) -> Array:
        thickness, place = element
        return thickness * parts[place, 0] + thickness**3 * parts[place, 1]

    places = np.tile(np.arange(across, dtype=np.int32), along)
    load = jnp.zeros(layouts[0].size, rise.dtype).at[layouts[0].dofs[:, 2]]
    return (
        assemble(lambda thickness: density * thickness * inertia, elements.thickness, layouts[0]),
        assemble(stiffness, (elements.thickness, places), layouts[1]),
        load.add(inertia[::4].sum(0)[None], mode="drop"),
        jnp.stack(jnp.broadcast_arrays(*axes), -1),
        elements,
    )


def _is_admissible(poisson_ratio: Float[AnyArray, ""]) -> AnyArray:
    return (poisson_ratio > -1) & (poisson_ratio <= 0.5)


def _pair(value: Any, name: str) -> tuple:
    """One value for each direction, from one for both or from two."""
    several = isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0
    if several and len(value) != 2:
        raise InputError(f"{name} is {value!r}. Pass one value, or a pair: for x and then for y.")
    return (value[0], value[1]) if several else (value, value)


def _check_rise(rise: Float[Array, ""], width: Float[Array, ""]) -> None:
    height, span = concrete(rise), concrete(width)
    ratio = 0 if height is None or span is None else abs(height) / span
    if ratio >= 0.5:
        raise InputError("The rise reaches a semicircle. Keep it below a fifth of the width.")
    if ratio > 0.2:
        warn(
            f"The rise is {ratio:.2g} of the width, and shallow-shell theory holds up to about "
            "0.2. Lower it, or bring the matrices of a deep-shell model."
        )


def panel(
    length: ScalarLike,
    width: ScalarLike,
    thickness: RealLike,
    rise: ScalarLike = 0.0,
    elements: int | Sequence[int] = (10, 10),
    supports: str | Sequence[str] = "pinned",
    youngs_modulus: ScalarLike = 70e9,
    poisson_ratio: ScalarLike = 0.3,
    density: ScalarLike = 2700.0,
    damping_modulus: ScalarLike = 1e5,
    *,
    damping: DampingLike = None,
) -> System:
    """A finite-element von Karman plate or shallow shell, with in-plane inertia.

    `u`, `v` and `w` are the displacements along x (the length), y (the width) and z. Each node
    has `(f, f_x, f_y, f_xy)` for each of the three, and free DOFs are ordered node by node with y
    running fastest. A pinned panel has 12 for each element. The load is a unit pressure along z,
    and the damping is `damping_modulus / youngs_modulus * K`.

    Args:
        thickness: One number, or one for each element: of shape `elements`, or that flattened.
        rise: The height of the middle of the width above its edges. The section is a parabola.
        elements: How many there are along x and along y.
        supports: `"pinned"` (all three displacements held), `"clamped"` or `"free"`, or a pair:
            for the edges x = 0 and `length`, and then for the edges y = 0 and `width`.
        damping: As for `System`, in place of that by `damping_modulus`.

    >>> panel(1.3, 1.0, 0.01, elements=(4, 3)).size
    144
    """
    supports = _pair(supports, "supports")
    if not all(isinstance(kind, str) and kind in _HELD for kind in supports):
        raise InputError(f"supports is {supports!r}. Choose from {', '.join(map(repr, _HELD))}.")
    elements = tuple(
        whole_number(count, "elements", 2 if kind == "clamped" else 1)
        for count, kind in zip(_pair(elements, "elements"), supports, strict=True)
    )
    require_buildable(12 * math.prod(elements))
    dtype = model_dtype(
        length, width, thickness, rise, youngs_modulus, poisson_ratio, density, damping_modulus
    )
    length, width, modulus, density = positive_scalars(
        dtype, length=length, width=width, youngs_modulus=youngs_modulus, density=density
    )
    rise = on_device(real_scalar(rise, "rise"), dtype)
    _check_rise(rise, width)
    poisson_ratio = on_device(real_scalar(poisson_ratio, "poisson_ratio"), dtype)
    if (known := concrete(poisson_ratio)) is not None and not _is_admissible(known):
        raise InputError("poisson_ratio is out of range. Pass a value above -1, up to 0.5.")
    damping = viscous_damping(damping_modulus, modulus) if damping is None else damping
    thickness = element_thickness(thickness, elements, dtype)
    dofs = _number(elements, supports)
    layouts = dofs.mass, dofs.stiffness
    mass, stiffness, load, coordinates, parts = _build(
        thickness, rise, length, width, modulus, poisson_ratio, density, elements, layouts
    )
    translations = on_device(dofs.of_nodes[:, ::4].reshape(coordinates.shape))
    limit = FreeEdgeLocking if "free" in supports else Limit
    mesh = PanelNodes(coordinates, translations, DofMap(dofs.size), dofs.of_elements, parts, limit)
    force = ElementForce(panel_strains, parts, mesh)
    return System(dofs.mass.matrix(mass), dofs.stiffness.matrix(stiffness), damping, force, load)
