"""A solid's material, given as one number, one for each cell, or one for each group."""

from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.fem.mesh import Topology
from ssmjax.numerics import RealLike, ScalarLike, concrete, real_array, real_scalar

MaterialLike: TypeAlias = RealLike | Mapping[str, ScalarLike]
# The open range of each value, and what to do if it is outside.
RANGES = {
    "youngs_modulus": (0, np.inf, "Pass a value that is positive."),
    "poisson_ratio": (
        -1,
        0.5,
        "Pass a value above -1 and below 0.5, where a solid is incompressible: 0.49 for rubber.",
    ),
    "density": (0, np.inf, "Pass a value that is positive."),
}


def _by_group(values: Mapping, name: str, topology: Topology) -> Float[Array, " cells"]:
    groups = list(values)
    numbers = [real_scalar(values[group], f"{name} of {group!r}") for group in groups]
    known = [concrete(number) for number in numbers]
    owner = np.full(topology.cell_count, -1)
    for place, group in enumerate(groups):
        cells = topology.cells_in(group)
        if not len(cells):
            raise InputError(
                f"{name} names the group {group!r}, which has no solid cell. Name a volume, or a "
                "group that has every node of its cells."
            )
        for other in set(owner[cells].tolist()) - {-1}:
            if known[other] is None or known[other] != known[place]:
                cell = topology.name_cell(cells[owner[cells] == other][0])
                raise InputError(
                    f"{name} has two values for {cell}, which is in both {groups[other]!r} and "
                    f"{group!r}. Use groups that do not overlap, or one value for each cell."
                )
        owner[cells] = place
    if (left := np.flatnonzero(owner < 0)).size:
        raise InputError(
            f"{name} has no value for {len(left)} cells, such as {topology.name_cell(left[0])}. "
            f"Name groups that cover every cell; the mesh has {list(topology.groups)[:60]}."
        )
    return jnp.stack(numbers)[owner]


def material_value(value: MaterialLike, name: str, topology: Topology) -> Float[Array, "*cells"]:
    value = _by_group(value, name, topology) if isinstance(value, Mapping) else value
    value = real_array(value, name)
    if value.shape not in ((), (topology.cell_count,)):
        raise InputError(
            f"{name} has shape {value.shape}, but the mesh has {topology.cell_count} solid cells. "
            "Give one number, one for each cell, or a dict by group."
        )
    low, high, remedy = RANGES[name]
    known = concrete(value)
    if known is not None and (wrong := np.flatnonzero((known <= low) | (known >= high))).size:
        place = f" in {topology.name_cell(wrong[0])}" if known.ndim else ""
        raise InputError(f"{name} is {known.flat[wrong[0]]:g}{place}. {remedy}")
    return value
