"""A mechanical system about its rest position."""

import copy
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.forces import (
    BlackBox,
    Damping,
    Force,
    FunctionForce,
    ModalDamping,
    Polynomial,
    Rayleigh,
    damping_matrix,
    split_at_rest,
)
from ssmjax.numerics import (
    Matrix,
    as_matrix,
    cast,
    concrete,
    is_traced,
    on_host,
    real_vector,
    require_mass,
    require_symmetric,
    weighted_sum,
)
from ssmjax.system.exports.labelled import on_same_dofs
from ssmjax.system.exports.origin import Origin


class System(eqx.Module):
    """`M q'' + C q' + K q + S(q, q') = f(t)`.

    Args:
        mass: Symmetric and positive semi-definite: a list, or a NumPy, JAX or SciPy sparse array.
            Massless motions follow the rest statically.
        stiffness: Symmetric and positive semi-definite. The two set the system's dtype.
        damping: A matrix, `Rayleigh` or `ModalDamping`. None is no damping.
        force: `S`, which is zero at rest: a JAX function of `(q, v)`, a `Polynomial` or a
            `BlackBox`. A function keeps the values that it closes over now. Its slope at rest
            moves into `.stiffness` and `.damping`, and so counts in the modes: at a kink the mean
            of the two slopes, and nothing for a jump. `Rayleigh` keeps the stiffness given here.
        load: The default shape of the forcing.
        origin: Set by the readers: the rows of the file that were removed and why, and the way
            back to them.

    Attributes:
        equilibrium: After `preload`, the static displacement from which `q` is measured.

    >>> duffing = System([[1.0]], [[4.0]], [[0.1]], lambda q, v: q**3, load=[1.0])
    >>> duffing.size
    1
    """

    mass: Matrix
    stiffness: Matrix
    damping: Damping
    force: Force
    load: Float[Array, " n"] | None
    equilibrium: Float[Array, " n"] | None
    # The law that made the damping matrix, from a stiffness that has changed since.
    former_damping: Rayleigh | None = eqx.field(repr=False)
    origin: Origin | None = eqx.field(static=True)

    def __init__(
        self,
        mass: Any,
        stiffness: Any,
        damping: Any = None,
        force: Any = None,
        load: Any = None,
        *,
        origin: Origin | None = None,
    ):
        if origin is None:
            mass, stiffness, damping, load, origin = on_same_dofs(
                mass, stiffness, damping, force, load
            )
        self.origin = origin
        mass = as_matrix(mass, "The mass matrix")
        size = mass.shape[0]
        stiffness = as_matrix(stiffness, "The stiffness matrix", size)
        require_symmetric(mass, "The mass matrix")
        require_symmetric(stiffness, "The stiffness matrix")
        require_mass(mass)
        dtype = max(mass.dtype, stiffness.dtype, key=lambda kind: kind.itemsize)
        load = None if load is None else real_vector(load, "The load", size)
        parts = mass, stiffness, _as_damping(damping, mass), load
        mass, stiffness, damping, self.load = cast(parts, dtype)
        force, viscous = _as_force(force, mass, stiffness), takes_viscous_slope(damping, stiffness)
        self.force, *slopes = split_at_rest(force, mass, stiffness, viscous)
        self.stiffness, self.damping, self.former_damping = _added(
            mass, stiffness, damping, None, *slopes
        )
        self.mass, self.equilibrium = mass, None

    @property
    def size(self) -> int:
        """The number of DOFs."""
        return self.mass.shape[-1]

    @property
    def nearly_proportional(self) -> bool:
        return self.former_damping is not None

    @property
    def digits(self) -> int | None:
        """The significant digits of a stiffness from a rounded file."""
        return None if self.origin is None else self.origin.digits


def takes_viscous_slope(damping: Damping, stiffness: Matrix) -> bool:
    """Modal damping of a sparse system has no matrix to which a slope could be added."""
    return not (isinstance(damping, ModalDamping) and isinstance(stiffness, BCOO))


def _added(
    mass: Matrix,
    stiffness: Matrix,
    damping: Damping,
    former: Rayleigh | None,
    elastic: Matrix | None,
    dissipative: Matrix | None,
) -> tuple[Matrix, Damping, Rayleigh | None]:
    """`Rayleigh` keeps the stiffness as it was, so it becomes a matrix."""
    if elastic is not None:
        if isinstance(damping, Rayleigh) and (
            is_traced(damping.stiffness) or concrete(damping.stiffness) != 0
        ):
            former = damping
            damping = damping_matrix(former, mass, stiffness)
        stiffness = weighted_sum(stiffness, elastic)
    if dissipative is None:
        return stiffness, damping, former
    return stiffness, weighted_sum(damping_matrix(damping, mass, stiffness), dissipative), None


def with_slopes(
    system: System,
    force: Force,
    elastic: Matrix | None,
    dissipative: Matrix | None,
    equilibrium: Float[Array, " n"],
) -> System:
    """The same structure about another rest position, where its force had these slopes."""
    linear = system.mass, system.stiffness, system.damping, system.former_damping
    values = *_added(*linear, elastic, dissipative), force, equilibrium
    names = "stiffness", "damping", "former_damping", "force", "equilibrium"
    moved = copy.copy(system)
    for name, value in zip(names, values, strict=True):
        object.__setattr__(moved, name, value)
    return moved


def _count_with_mass(mass: Matrix) -> int | None:
    """The rank of the mass matrix. Of a sparse one, the DOFs that have any."""
    if (known := on_host(mass)) is None:
        return None
    some = known.diagonal() > 0
    if not isinstance(known, np.ndarray):
        return int(some.sum())
    scale = np.sqrt(known.diagonal()[some])
    return int(np.linalg.matrix_rank(known[np.ix_(some, some)] / np.outer(scale, scale)))


def _as_damping(damping: Any, mass: Matrix) -> Damping:
    size = mass.shape[0]
    if damping is None:
        return Rayleigh()
    if isinstance(damping, ModalDamping) and damping.ratios.size not in (1, size):
        count = _count_with_mass(mass) or size
        if damping.ratios.size == count:  # Massless motions take the last.
            return ModalDamping(jnp.pad(damping.ratios, (0, size - count), "edge"))
        raise InputError(
            f"ModalDamping has {damping.ratios.size} ratios, but the system has {count} modes. "
            "Give one ratio for all, or one for each."
        )
    if isinstance(damping, Rayleigh | ModalDamping):
        return damping
    return as_matrix(damping, "The damping matrix", size)


def _as_force(force: Any, mass: Matrix, stiffness: Matrix) -> Force:
    size, dtype = mass.shape[0], mass.dtype
    if force is None:
        return Polynomial()
    if isinstance(force, BlackBox):
        return force.on_structure(mass, stiffness)
    if isinstance(force, Polynomial):
        force.require_size(size)
    if isinstance(force, Force):
        return cast(force, dtype)
    if not callable(force):
        raise InputError(
            f"The force is a {type(force).__name__}. Pass a function of (q, v), or wrap tensors "
            "in `Polynomial(quadratic=..., cubic=...)`."
        )
    return FunctionForce(force, size, dtype)


def require_system(system: Any, caller: str) -> None:
    if not isinstance(system, System):
        raise InputError(
            f"`{caller}` takes a System, not a {type(system).__name__}. Build one with "
            "`System(mass, stiffness, ...)` or take one from `models`."
        )
