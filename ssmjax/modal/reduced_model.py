"""The reduced model, and Galerkin projection onto columns of a basis."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ssmjax.fem import ElementForce, Limit, limit_of
from ssmjax.forces import Force, ModalDamping, Polynomial, Rayleigh, Wrapper
from ssmjax.modal.basis import ModalBasis, mass_shapes
from ssmjax.modal.subsets import guard_split_groups
from ssmjax.numerics import (
    concrete,
    epsilon,
    full_precision,
    host_or_kernel,
    is_eager,
    is_traced,
    kernel,
)
from ssmjax.system import System

# The reduced cubic tensor has m^4 entries. Beyond this many modes it is not formed.
MAX_TENSOR_MODES = 48
# The tensors cost about the columns cubed times the force's numbers. This much costs a compilation.
_SPARE_WORK = 2e8


class ProjectedForce(Wrapper):
    """`shapes' S(shapes q, shapes v)`, evaluated through the full system."""

    shapes: Float[Array, "n m"]

    @full_precision
    def __call__(self, q: Float[Array, " m"], v: Float[Array, " m"]) -> Float[Array, " m"]:
        return self.force(self.shapes @ q, self.shapes @ v) @ self.shapes


class ReducedModel(eqx.Module):
    """`x'' + damping x' + stiffness x + force(x, x') = shapes' f(t)`, where `q = shapes x`.

    Attributes:
        modes: The index of each kept mode in the full system. A number from `n` up is the label
            of a Ritz vector, whose mode number is not known.
        shapes: The kept mode shapes, as columns.
        mass_shapes: `M shapes`, whose transpose takes `q` to `x`.
        force: For a polynomial force, a `Polynomial` with dense tensors that are symmetric in
            all but their first axis.
        load: The system's default load, in physical coordinates.
        proportional: Whether the damping is known to be diagonal.
        limit: Where the structure's theory stops holding, for responses to warn of.
    """

    modes: tuple[int, ...] = eqx.field(static=True)
    frequencies: Float[Array, " m"]
    shapes: Float[Array, "n m"]
    mass_shapes: Float[Array, "n m"]
    stiffness: Float[Array, "m m"]
    damping: Float[Array, "m m"]
    force: Force
    load: Float[Array, " n"] | None
    proportional: bool = eqx.field(static=True)
    limit: Limit | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def size(self) -> int:
        """The number of modes."""
        return len(self.modes)


def linear_part(system: System) -> System:
    """The mass and stiffness alone, so that a change in the rest compiles nothing again."""
    none = Rayleigh(*np.zeros(2, system.mass.dtype)), Polynomial(), None
    return eqx.tree_at(
        lambda s: (s.damping, s.force, s.load), system, none, is_leaf=lambda x: x is None
    )


@host_or_kernel
def _restrict(system: System, basis: ModalBasis, modes: Int[Any, " m"]) -> tuple[Array, ...]:
    frequencies, shapes = basis.frequencies[modes], basis.shapes[:, modes]
    matrices = (
        m[modes[:, None], modes[None, :]] for m in (basis.modal_stiffness, basis.modal_damping)
    )
    return frequencies, shapes, mass_shapes(system, shapes, frequencies), *matrices


@kernel
def _reduced_tensors(force: Force, shapes: Float[Array, "n m"]) -> tuple[Array, Array]:
    return force.reduced_tensors(shapes)


def _padded_count(force: Force, size: int, count: int) -> int:
    """Models of nearby sizes share one program, as long as the spare columns cost less than it."""
    numbers = size + sum(np.size(leaf) for leaf in jax.tree.leaves(force))
    budget = _SPARE_WORK * (5 if isinstance(force, ElementForce) else 1)
    choices = (max(min(count + -count % step, size), count) for step in (24, 12, 8, 4, 1))
    return next(padded for padded in choices if (padded**3 - count**3) * numbers <= budget)


def reduced_tensors(force: Force, shapes: Float[Array, "n m"]) -> tuple[Array, Array]:
    """The quadratic and cubic tensors of a cubic force on these shapes."""
    if not force.is_traceable:
        return force.reduced_tensors(shapes)
    size, count = shapes.shape
    if is_traced((force, shapes)) or not is_eager():
        return _reduced_tensors(force, shapes)
    spare = _padded_count(force, size, count) - count
    tensors = _reduced_tensors(force, jax.device_put(np.pad(shapes, ((0, 0), (0, spare)))))
    return jax.device_put(tuple(np.asarray(t)[(slice(count),) * t.ndim] for t in tensors))


def _reduced_force(force: Force, shapes: Float[Array, "n m"], max_tensor_modes: int) -> Force:
    if force.is_traceable and not (force.is_cubic and shapes.shape[1] <= max_tensor_modes):
        return ProjectedForce(force, shapes)
    tensors = reduced_tensors(force, shapes)
    # Set directly: NaN here marks an earlier failure, and is not the user's bad input.
    return eqx.tree_at(
        lambda p: (p.quadratic, p.cubic), Polynomial(), tensors, is_leaf=lambda x: x is None
    )


def is_diagonal(damping: Float[ArrayLike, "m m"]) -> bool:
    # A traced matrix may be diagonal while its derivative is not.
    known = None if is_traced(damping) else concrete(damping)
    if known is None:
        return False
    scale = np.sqrt(np.abs(np.diagonal(known)))
    coupling = np.abs(known - np.diag(np.diagonal(known)))
    return bool(np.all(coupling <= epsilon(known) ** 0.6 * np.outer(scale, scale)))


def project_onto(
    system: System, basis: ModalBasis, modes: tuple[int, ...], max_tensor_modes: int
) -> ReducedModel:
    """`project` for arguments that are already checked."""
    columns, labels = basis.columns(modes), basis.labels
    modes = tuple(labels[column] for column in columns)
    frequencies, shapes, inertia, stiffness, damping = _restrict(
        linear_part(system), guard_split_groups(basis, columns), np.array(columns, np.int32)
    )
    force = _reduced_force(system.force, shapes, max_tensor_modes)
    proportional = isinstance(system.damping, Rayleigh | ModalDamping) or is_diagonal(damping)
    return ReducedModel(
        modes, frequencies, shapes, inertia, stiffness, damping, force, system.load,
        proportional or len(modes) == 1, limit=limit_of(system),
    )  # fmt: skip
