"""`project`: the reduced model on modes, on a selection, or on the span of a manifold."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from ssmjax.errors import InputError, warn
from ssmjax.modal.basis import ModalBasis
from ssmjax.modal.reduced_model import MAX_TENSOR_MODES, ReducedModel, project_onto
from ssmjax.modal.span import (
    DEPENDENT,
    onto_labelled,
    principal_parts,
    project_span,
    static_responses,
)
from ssmjax.modal.subsets import indices_and_basis
from ssmjax.numerics import MASSLESS, concrete, detach, is_eager, namespace, on_host
from ssmjax.system import System, require_system

# Damping makes a manifold's vectors complex. The smaller part of one is kept only if what is new in
# it is this much of the whole, so light damping leaves a model as small as none does.
_OUT_OF_PHASE = 2e-2


class Spanning(eqx.Module):
    """A manifold, as `project` sees it."""

    masters: tuple[int, ...] = eqx.field(static=True)
    shapes: Float[Array, "n m"]

    @abc.abstractmethod
    def _spanning(self) -> tuple[Complex[Any, "n r"], Float[Any, " m"]]:
        """Its vectors beyond the masters, lowest order first, and the masters' frequencies."""

    @abc.abstractmethod
    def _follow(
        self, system: System, basis: ModalBasis, vectors: Float[Array, "n r"]
    ) -> Float[Array, "n r"]:
        """Ritz vectors of its span, with their derivative by the system."""


def _require_same_size(system: System, shapes: Any, holder: str) -> None:
    if shapes.ndim != 2 or len(shapes) != system.size:
        raise InputError(
            f"{holder} holds Ritz vectors for {shapes.shape[-2]} DOFs"
            f"{' in a batch' * (shapes.ndim > 2)}, but the system has {system.size}. "
            "Make it for this system, or use `jax.vmap` for a batch."
        )


def _warn_if_foreign(model: ReducedModel, shapes: Any, frequencies: Any) -> None:
    """`shapes` and `frequencies` are what the model's first columns were."""
    known = list(map(concrete, (model.frequencies, model.mass_shapes, frequencies, shapes)))
    if any(part is None for part in known):
        return
    now, duals, before, old = map(np.asarray, known)
    is_mode = np.array(model.modes[: len(before)]) < len(duals)
    overlaps = np.linalg.norm(duals.T @ old[:, is_mode], axis=0)
    if not np.allclose(now[: len(before)], before, rtol=0.1, atol=0):
        cause = "its frequencies differ from this one's by over 10%"
    elif (overlaps < 0.7).any():
        cause = "its modes have other shapes, or come in another order"
    else:
        return
    warn(
        f"These Ritz vectors were made for another system: {cause}, so they may no longer fit. "
        "Select modes again, or make the normal form again, for this system."
    )


def _onto_vectors(system: System, chosen: Any, basis: Any, sparse: Any) -> ReducedModel:
    """Project on a selection or a reduced model that holds Ritz vectors."""
    _require_same_size(system, chosen.shapes, "The selection")
    indices = [mode for mode in chosen.modes if mode < system.size]
    _, basis = indices_and_basis(system, indices or [0], "modes", basis, sparse)
    follow = getattr(chosen, "_follow", None)
    model = onto_labelled(system, basis, chosen.modes, chosen.shapes, follow)
    frequencies = getattr(chosen, "selected_frequencies", chosen.frequencies)
    _warn_if_foreign(model, chosen.shapes, frequencies)
    return model


def _onto_manifold(system: System, manifold: Spanning, basis: Any, sparse: Any) -> ReducedModel:
    _require_same_size(system, manifold.shapes, "The normal form")
    masters, basis = indices_and_basis(system, manifold.masters, "masters", basis, sparse)
    manifold = detach(manifold)
    vectors, frequencies = manifold._spanning()
    major, minor = principal_parts(vectors)
    columns, floors = [major], np.array(DEPENDENT)
    if system.load is not None:
        load: Any = detach(system.load)
        load = np.asarray(load) if is_eager(load) else load
        columns.insert(0, static_responses(system, basis, load[:, None]))
    if is_eager(detach((system, basis, manifold))):
        large, small = (np.abs(part).max(axis=0) for part in (major, minor))
        wanted = small > DEPENDENT * large
        floors = np.full(sum(part.shape[1] for part in columns), DEPENDENT)
        floors = np.append(floors, _OUT_OF_PHASE * large[wanted] / small[wanted])
        columns.append(minor[:, wanted])
    vectors = namespace(columns).hstack(columns)
    model = project_span(system, basis, masters, vectors, floors, manifold._follow)
    _warn_if_foreign(model, manifold.shapes, frequencies)
    return model


def _with_massless(system: System, basis: ModalBasis, modes: tuple[int, ...]) -> tuple[int, ...]:
    """Every finite mode stands for the whole system, so the massless motions come along."""
    rest = [column for column in range(basis.exact) if column not in modes]
    if basis.exact < system.size or not rest or rest[0] < len(modes):
        return modes
    shapes, mass = concrete(basis.shapes), on_host(system.mass)
    if shapes is None or mass is None:
        return modes
    lowest = shapes[:, rest[0]]
    return (*modes, *rest) if lowest @ (mass @ lowest) < 2 * MASSLESS else modes


def project(
    system: System, modes: Any, *, basis: ModalBasis | None = None, sparse: bool | None = None
) -> ReducedModel:
    """The reduced model on modes with these indices, on a selection, or on a normal form's span.

    Any damping matrix is kept whole. A cubic polynomial force becomes reduced tensors, so the
    model costs the same to evaluate whatever the size of the system. Any other force, or more
    than 48 modes, is evaluated through the full system.

    A `normal_form` gives its masters, and then Ritz vectors that span its other vectors and the
    static response to the system's load. A selection or a reduction may hold Ritz vectors too, so
    pass it whole, not its `.modes`. For a changed system the modes are computed anew, and the span
    of the Ritz vectors is kept. In a derivative, those of a normal form or a reduction move with a
    finite-element model's SSM, and others are held.

    Args:
        sparse: Whether to compute only the lowest modes. The default is to do so above 2000 DOFs.

    >>> import ssmjax as sj
    >>> project(sj.models.three_mass(), [0, 2]).size
    2
    """
    require_system(system, "project")
    if isinstance(modes, Spanning):
        return _onto_manifold(system, modes, basis, sparse)
    vectors = getattr(modes, "shapes", None)
    if vectors is not None and max(getattr(modes, "modes", [-1])) >= len(vectors):
        return _onto_vectors(system, modes, basis, sparse)
    modes, basis = indices_and_basis(system, getattr(modes, "modes", modes), "modes", basis, sparse)
    return project_onto(system, basis, _with_massless(system, basis, modes), MAX_TENSOR_MODES)
