"""A St Venant-Kirchhoff solid on a mesh."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.errors import InputError, warn
from ssmjax.fem import (
    RANGES,
    REDUCED,
    ElementForce,
    Kind,
    Layout,
    Mesh,
    Raised,
    SolidCell,
    SolidNodes,
    Topology,
    arrays_for,
    assemble,
    at_gauss_points,
    held_dofs,
    hessian,
    map_over_elements,
    material_value,
    model_dtype,
    nodal_masses,
    number_dofs,
    raise_order,
    reference_cell,
    report_loose_parts,
    require_buildable,
    require_distinct_cells,
    strains,
    velocities,
    with_prisms_upright,
)
from ssmjax.numerics import concrete, kernel, nan_unless, on_device
from ssmjax.system import System


def _padded_cells(mesh: Raised) -> tuple[Int[np.ndarray, "cells nodes"], Kind]:
    """All cells in one array, with the shorter ones repeating their last node."""
    width = max(rows.shape[1] for _, rows in mesh.cells)
    padded = [np.pad(rows, ((0, 0), (0, width - rows.shape[1])), "edge") for _, rows in mesh.cells]
    kinds = np.repeat([kind for kind, _ in mesh.cells], list(map(len, padded)))
    if mesh.old.origin.reduced is not None:
        kinds = np.where(mesh.old.origin.reduced, np.char.add(kinds, REDUCED), kinds)
    names, index = np.unique(kinds, return_inverse=True)
    kind = Kind(tuple(names.tolist()), on_device(index) if len(names) > 1 else None)
    return np.vstack(padded), kind


def _with_new_nodes(nodes: Any, parents: Any) -> Any:
    # Measured from a corner, a new node lies exactly in any plane x = c that its parents are in.
    new = nodes[parents[:, 0]] + (nodes[parents] - nodes[parents[:, :1]]).mean(1)
    return arrays_for(nodes).concatenate([nodes, new])


@kernel
def _build(
    nodes: Float[Array, "nodes 3"],
    material: list[Float[Array, "*cells"]],
    parents: Int[Array | np.ndarray, "new 8"],
    connectivity: Int[Array | np.ndarray, "cells local"],
    kind: Kind,
    along_z: Int[Array | np.ndarray, " nodes"],
    layouts: tuple[Layout, Layout],
    dtype: Any,
) -> tuple[Any, ...]:
    nodes = _with_new_nodes(nodes.astype(dtype), parents)
    modulus, ratio, density = (
        jnp.broadcast_to(nan_unless((value > low) & (value < high), value), len(connectivity))
        for value, (low, high, _) in zip(material, RANGES.values(), strict=True)
    )
    material = [modulus / (3 - 6 * ratio), modulus / (2 + 2 * ratio), density]
    bulk, shear, density = (value.astype(dtype) for value in material)
    cells = SolidCell(nodes[connectivity] - nodes[connectivity[:, :1]], bulk, shear, density, kind)

    def prepare(cell: SolidCell) -> tuple[Any, ...]:
        elastic, inertial, faults = at_gauss_points(cell)
        return elastic, inertial, faults, nodal_masses(inertial)

    elastic, inertial, faults, shares = map_over_elements(prepare, cells, entries=1024)
    masses = jnp.zeros(len(nodes), dtype).at[connectivity].add(shares)
    load = jnp.zeros(layouts[0].size, dtype).at[along_z].add(masses, mode="drop")
    mass = assemble(hessian(velocities, connectivity.shape[1]), inertial, layouts[0])
    stiffness = assemble(hessian(strains, 3 * connectivity.shape[1]), elastic, layouts[1])
    return mass, stiffness, load, nodes, cells, elastic, masses, faults


def _report_bad_cells(
    faults: Bool[np.ndarray, "cells 3"], topology: Topology, connectivity: Any, nodes: Any
) -> None:
    def place(column: int) -> str:
        cell, *others = np.flatnonzero(faults[:, column])
        centre = ", ".join(f"{x:.6g}" for x in nodes[np.unique(connectivity[cell])].mean(0))
        more = f", and {len(others)} more" if others else ""
        return f"{topology.name_cell(cell)}, at ({centre}){more}"

    if faults[:, 1].any():
        raise InputError(
            f"The mesh has an inverted cell: {place(1)}. List its nodes in VTK's order, as a "
            "mirrored mesh no longer does, or move them less, or mesh that region again."
        )
    if faults[:, 0].any():
        raise InputError(
            f"The mesh has a flat cell, with no volume: {place(0)}. Remove it, or mesh that region "
            "again."
        )
    if faults[:, 2].any():
        warn(
            f"The mesh has a cell so distorted that it is inverted near a corner: {place(2)}. Its "
            "stress cannot be trusted. Mesh that region finer, or optimise the curved cells."
        )


def solid(
    mesh: Mesh,
    youngs_modulus: Any,
    poisson_ratio: Any,
    density: Any,
    fixed: Any = None,
    damping: Any = None,
    order: int = 2,
) -> System:
    """A solid with the energy density `lambda (tr E)^2 / 2 + mu E : E` in the Green strain `E`.

    It is right at any rotation, while the strains are small. Free DOFs are ordered node by node as
    `(x, y, z)`. The load is `body_load(system, "z")`. The nodes and the material may be traced.

    Args:
        youngs_modulus: One number, one for each cell, or a dict by group. So are the next two.
        fixed: A group's name, several, a dict of directions such as `{"root": "xyz", "mirror":
            "y"}`, or a function from the `(N, 3)` nodes to a mask of shape `(N,)` or `(N, 3)`.
            None leaves the body free.
        damping: As for `System`.
        order: With 2, linear cells become ones of 10, 18 and 27 nodes. With 1 all stay as they are.

    >>> import ssmjax as sj
    >>> solid(sj.models.box((0.1, 0.01, 0.002), (4, 1, 1)), 210e9, 0.3, 7800, fixed="x0").size
    144
    """
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"`models.solid` takes a Mesh, not a {type(mesh).__name__}. Get one from "
            "`io.read_mesh(path)`, `models.box` or `Mesh(nodes, cells)`."
        )
    if isinstance(order, bool) or not isinstance(order, int | np.integer) or order not in (1, 2):
        raise InputError(f"order is {order!r}. Pass 2 for quadratic cells, or 1 to keep them.")
    given = youngs_modulus, poisson_ratio, density
    material = [material_value(*pair, mesh.topology) for pair in zip(given, RANGES, strict=True)]
    known = mesh.known_nodes
    topology = with_prisms_upright(mesh.topology, known)
    require_distinct_cells(topology)
    raised = raise_order(topology, order)
    connectivity, kind = _padded_cells(raised)
    used = np.bincount(connectivity.ravel(), minlength=len(mesh.nodes) + len(raised.parents)) > 0
    require_buildable(3 * int(used.sum()))
    known = None if known is None else _with_new_nodes(known, raised.parents)
    held = held_dofs(fixed, raised, known, used) & used[:, None]
    if held[used].all():
        raise InputError("fixed holds every node, so nothing can move. Hold only the supports.")

    dofs = number_dofs(connectivity, used[:, None] & ~held, mass_fields=3)
    mass, stiffness, load, nodes, cells, elastic, masses, faults = _build(
        mesh.nodes, material, raised.parents, connectivity, kind, dofs.of_nodes[:, 2],
        (dofs.mass, dofs.stiffness), model_dtype(mesh.nodes, *given),
    )  # fmt: skip
    if (seen := concrete(faults)) is not None:
        _report_bad_cells(seen, topology, connectivity, known)
    else:
        # Nothing can be said under `jit`, so no result of a tangled mesh may look right.
        results, sound = (mass, stiffness, load, masses, cells.nodes), ~faults.any()
        mass, stiffness, load, masses, corners = (nan_unless(sound, part) for part in results)
        cells = cells._replace(nodes=corners)
    if linear := [name for name in kind.names if reference_cell(name).is_linear]:
        warn(
            f"The linear cells ({', '.join(linear)}) lock in bending, so the model is too stiff "
            "unless many of them span its thickness. Pass `order=2`."
        )
    if known is not None:
        report_loose_parts(topology, connectivity, known, held)
    geometry = SolidNodes(
        nodes, on_device(dofs.of_nodes), dofs.size, dofs.of_elements, cells, None, topology,
        tuple(name for name, _ in raised.cells), on_device(connectivity), masses,
    )  # fmt: skip
    force = ElementForce(strains, elastic, dofs.of_elements, geometry)
    return System(dofs.mass.matrix(mass), dofs.stiffness.matrix(stiffness), damping, force, load)
