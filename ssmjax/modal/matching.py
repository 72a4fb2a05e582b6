"""Finding a selection's modes in a changed system, where their order of frequency may differ."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ssmjax.errors import warn
from ssmjax.modal.basis import ModalBasis, mass_shapes, take_columns
from ssmjax.modal.subspace import Subspace
from ssmjax.numerics import Operator, brief_kernel, concrete, detach, nan_unless, on_device, to_host
from ssmjax.system import System

# The part of each held shape that the matched modes must span: to pass without a warning, and to
# give numbers where nothing can warn.
_ALIKE, _LOST = 0.8, 0.5
# Shapes that differ by less than this part are the same, and need no matching.
_UNCHANGED = 1e-6


class Matched(NamedTuple):
    """A basis with each held mode in the column of its label, and the labels that they have now."""

    basis: ModalBasis
    labels: tuple[int, ...]


@brief_kernel
def _matches(
    M: Operator, K: Operator, basis: ModalBasis, held: Float[Array, "n m"], places: Int[Array, " m"]
) -> tuple[Int[Array, " k"], Float[Array, " m"]]:
    """The order of columns that puts each shape's mode at its place, and how well those span it."""
    squares = (mass_shapes(M, K, basis.shapes, basis.frequencies).T @ held) ** 2
    # Their sum lacks the modes beyond the basis, and the mass lacks what is made up.
    likeness = squares / jnp.maximum(squares.sum(axis=0), jnp.sum(held * (M @ held), axis=0))[None]

    def pair(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, found = state
        mode, shape = jnp.divmod(jax.lax.argmax(left.ravel(), 0, jnp.int32), len(places))
        return left.at[mode].set(-1).at[:, shape].set(-1), found.at[shape].set(mode)

    found = jax.lax.fori_loop(0, len(places), pair, (jnp.nan_to_num(likeness), places))[1]
    # The other modes fill the other columns, in their own order.
    free, rest = (
        jnp.argsort(jnp.zeros(len(likeness), bool).at[taken].set(True)) for taken in (places, found)
    )
    return rest.at[free].set(rest).at[places].set(found), likeness[found].sum(axis=0)


@brief_kernel
def _reordered(basis: ModalBasis, order: Int[Array, " k"], spanned: Array | None) -> ModalBasis:
    taken = take_columns(basis, order)
    shapes = taken.shapes if spanned is None else nan_unless((spanned > _LOST).all(), taken.shapes)
    massless = None if basis.massless is None else basis.massless[order]
    return dataclasses.replace(taken, shapes=shapes, massless=massless)


def _same(ours: Array | None, theirs: Array, columns: np.ndarray) -> bool:
    """Whether the values are known, and those that these columns of the second have."""
    first, second = concrete(ours), concrete(theirs)
    if first is None or second is None:
        return False
    first, second = first.reshape(-1, len(columns)), np.atleast_2d(second)[:, columns]
    return bool((abs(first - second).max(axis=0) <= _UNCHANGED * abs(second).max(axis=0)).all())


def matched(system: System, basis: ModalBasis, held: Subspace) -> Matched:
    """Pair each mode of the subspace with the one most like it, the most alike first.

    Likeness is the mass-weighted modal assurance criterion. Kept modes may mix among themselves.
    Under `jit` the labels cannot change, and a shape that is lost gives NaN.
    """
    places, unchanged = np.array(held.indices, np.int32), Matched(basis, held.labels)
    if not len(places):
        return unchanged
    if held.shapes is None or held.shapes.shape[:-1] != (system.size,):
        if held.shapes is not None or not _same(held.frequencies, basis.frequencies, places):
            warn(
                "The selection holds no shapes for this system's DOFs, so its modes are taken by "
                "their indices, which change where frequencies cross. Select modes again, or pass "
                "its `.modes`, with a basis from `follow_modes` if they may cross."
            )
        return unchanged
    shapes = on_device(to_host(detach(held.shapes))[:, held.is_mode], basis.shapes.dtype)
    if _same(shapes, basis.shapes, places):
        return unchanged
    order, spanned = _matches(*detach((system.M, system.K, basis)), shapes, on_device(places))
    columns, parts = concrete(order), concrete(spanned)
    if columns is None or parts is None:
        return Matched(_reordered(basis, order, spanned), held.labels)
    if parts.min() < _ALIKE:
        warn(
            f"Mode index {places[parts.argmin()]} of the selection has changed its shape: the most "
            f"alike of this system's modes hold only {parts.min():.0%} of it. Select modes "
            "again for this system, or follow them in smaller steps with `follow_modes`."
        )
    labels = tuple(label if held.is_ritz(label) else int(columns[label]) for label in held.labels)
    return unchanged if labels == held.labels else Matched(_reordered(basis, order, None), labels)
