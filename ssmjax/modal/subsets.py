"""Subsets of the modes: their indices, and where they have no derivative."""

import functools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.errors import InputError
from ssmjax.modal.basis import ModalBasis, take_columns
from ssmjax.modal.enrichment import lowest_modes
from ssmjax.modal.modes import basis_for, use_sparse
from ssmjax.numerics import (
    brief_kernel,
    concrete,
    detach,
    is_traced,
    mode_indices,
    nan_unless,
    on_device,
)
from ssmjax.system import System


def _refuse_labels(modes: object, size: int, name: str) -> None:
    if is_traced(modes) or not isinstance(modes, Iterable) or getattr(modes, "ndim", 1) != 1:
        return
    # Labels start past `size`, so a slip of one still reads as an index that is out of range.
    labels = [int(mode) for mode in modes if isinstance(mode, int | np.integer) and mode > size]
    if labels:
        raise InputError(
            f"{name} holds {labels[0]}, which is out of range: indices run from 0 to {size - 1}. "
            "If it comes from a selection on the sparse path, it labels a Ritz vector that only "
            "the selection holds. Then call `project(system, selection)`, not "
            "`project(system, selection.modes)`; for more masters use `select_modes(repeat=True)`."
        )


def indices_and_basis(
    system: System, modes: Any, name: str, basis: ModalBasis | None, sparse: bool | None
) -> tuple[tuple[int, ...], ModalBasis]:
    """Checked mode indices, and a basis that holds them."""
    modes = list(modes) if isinstance(modes, Iterable) and not hasattr(modes, "shape") else modes
    _refuse_labels(modes, system.size, name)
    if use_sparse(system, sparse, basis) and basis is None:
        indices = mode_indices(modes, system.size, name)
        return indices, lowest_modes(system, indices)
    basis = basis_for(system, basis)
    return mode_indices(modes, basis.exact, name), basis


def keep_vectors(basis: ModalBasis, modes: tuple[int, ...]) -> ModalBasis:
    """The basis without the Ritz vectors that are not among `modes`."""
    if basis.converged is None:
        return basis
    labels = tuple(label for label in basis.ritz_labels if label in modes)
    kept = np.array([*range(basis.exact), *basis.columns(labels)])
    return take_columns(basis, kept).labelled(labels, on_device(np.asarray(basis.converged)[kept]))


@brief_kernel
def _left_out(
    groups: Int[Array, " k"], chosen: Bool[np.ndarray, " k"], massless: Bool[Array, " k"] | None
) -> Bool[Array, " k"]:
    if massless is not None:  # Their frequency is made up, and those chosen just keep their span.
        chosen = chosen & ~massless
    return ((groups[:, None] == groups[None, :]) & chosen[None, :]).any(axis=1) & ~chosen


def guard_split_groups(basis: ModalBasis, modes: tuple[int, ...]) -> ModalBasis:
    """Refuse to differentiate the basis if `modes` takes only part of a repeated group."""
    if not is_traced(basis.shapes):
        return basis
    chosen = np.isin(np.arange(len(basis.groups)), modes)
    left_out = _left_out(detach(basis.groups), chosen, detach(basis.massless))
    guarded = (_guard(modes, part, left_out) for part in (basis.shapes, basis.modal_stiffness))
    return eqx.tree_at(lambda b: (b.shapes, b.modal_stiffness), basis, tuple(guarded))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(
    modes: tuple[int, ...], value: Float[Array, "*shape"], left_out: Bool[Array, " k"]
) -> Float[Array, "*shape"]:
    return value


@_guard.defjvp
def _guard_jvp(modes: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, left_out = primals
    known = concrete(left_out)
    if known is not None and known.any():
        raise InputError(
            f"This derivative does not exist: the mode indices {list(modes)} share a repeated "
            f"frequency with {np.flatnonzero(known).tolist()}, and any small change can mix "
            "them. Take repeated modes together, or leave them all out."
        )
    return value, tangents[0] if known is not None else nan_unless(~left_out.any(), tangents[0])
