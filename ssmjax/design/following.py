"""Following modes by their shapes, where their order of frequency changes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.modal import ModalBasis, basis_for
from ssmjax.numerics import (
    Operator,
    RealLike,
    concrete,
    detach,
    kernel,
    nan_unless,
    real_array,
    safe_sqrt,
)
from ssmjax.system import System, require_system

# Likenesses to all modes sum to one, so above a half the best is beyond doubt. The margin keeps
# rounding from deciding between two modes that are equally alike.
_LEAST_LIKENESS = 0.51


@kernel
def _follow(
    mass: Operator, basis: ModalBasis, reference: Float[Array, "n r"]
) -> tuple[ModalBasis, Float[Array, " r"], Array]:
    mass, reference, shapes = detach((mass, reference, basis.shapes))
    size, count = shapes.shape[1], reference.shape[1]
    weighted = mass @ reference
    overlap = shapes.T @ weighted / jnp.sqrt(jnp.sum(reference * weighted, axis=0))[None, :]
    # Modes that share a frequency mix freely, so they are matched as a group.
    together = basis.groups[:, None] == basis.groups[None, :]
    likeness = together.astype(overlap.dtype) @ overlap**2
    matched = jnp.where(likeness > _LEAST_LIKENESS, overlap, 0)

    def take(rank: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        place, weights = column
        weights = jnp.where(rank < count, 0, weights)
        return rank.at[jax.lax.argmax(weights, 0, jnp.int32)].set(place), weights.max() > 0

    places = jnp.arange(count + size, dtype=jnp.int32)
    candidates = jnp.where(likeness > _LEAST_LIKENESS, 1 + jnp.abs(overlap), 0).T
    rank, found = jax.lax.scan(take, places[count:], (places[:count], candidates))
    order = jax.lax.sort_key_val(rank, places[:size])[1]
    # Orthogonalising turns each group towards its references. Elsewhere it only sets signs.
    wanted = jnp.eye(size, dtype=shapes.dtype).at[:, :count].set(matched[order])
    turn, triangle = jnp.linalg.qr(wanted)
    pivots = jnp.diagonal(triangle)
    distinct = found.all() & jnp.all(pivots[:count] ** 2 > _LEAST_LIKENESS / 2)
    turn = nan_unless(distinct, turn * jnp.where(pivots < 0, -1, 1).astype(turn.dtype)[None, :])

    stiffness, damping = (
        turn.T @ matrix[order][:, order] @ turn
        for matrix in (basis.modal_stiffness, basis.modal_damping)
    )
    # At a crossing a followed mode keeps its own slope, and not the mean of its group's.
    own = safe_sqrt(jnp.diagonal(stiffness))
    frequencies = nan_unless(distinct, jnp.append(own[:count], basis.frequencies[order][count:]))
    followed = eqx.tree_at(
        lambda b: (b.frequencies, b.shapes, b.modal_stiffness, b.modal_damping, b.groups),
        basis,
        (frequencies, basis.shapes[:, order] @ turn, stiffness, damping, basis.groups[order]),
    )
    return followed, likeness.max(axis=0), distinct | jnp.isnan(shapes).any()


def follow_modes(
    system: System, shapes: RealLike, *, basis: ModalBasis | None = None
) -> ModalBasis:
    """The system's basis, reordered so that index j is the mode most like column j of `shapes`.

    Each followed mode takes its column's sign, and the others come after them in order of
    frequency. Pass the result as `basis=`, and a mode keeps its index when frequencies cross.
    Likeness is the mass-weighted modal assurance criterion, which must be over a half.

    Args:
        shapes: One shape, or one in each column, usually taken from the initial design's basis.

    >>> import ssmjax as sj
    >>> crossed = sj.models.three_mass(frequencies=(4.0, 3.0, 5.0))
    >>> follow_modes(crossed, [1.0, 0.0, 0.0]).frequencies.round(3).tolist()
    [4.0, 3.0, 5.0]
    """
    require_system(system, "follow_modes")
    basis = basis_for(system, basis)
    reference = real_array(shapes, "shapes").astype(basis.shapes.dtype)
    if reference.ndim == 1:
        reference = reference[:, None]
    size, count = basis.shapes.shape
    if reference.ndim != 2 or len(reference) != size or not 0 < reference.shape[1] <= count:
        raise InputError(
            f"shapes has shape {reference.shape}. Pass up to {count} columns, each with one entry "
            f"for each of the {size} DOFs, such as `modal_basis(initial).shapes[:, [0, 2]]`."
        )
    followed, *diagnosis = _follow(system.M, basis, reference)
    likeness, distinct = map(concrete, diagnosis)
    if likeness is None or distinct is None or distinct:
        return followed
    lost = np.flatnonzero(~(likeness > _LEAST_LIKENESS))
    if lost.size:
        raise InputError(
            f"No mode is like column {lost[0]} of shapes: the best likeness is "
            f"{likeness[lost[0]]:.2f}, and it must be over a half. Take the shapes from a nearer "
            "design, or use a basis with more modes."
        )
    raise InputError("Two columns of shapes match the same mode. Give each mode once.")
