"""A basis of undamped modes, with its damping."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.forces import Damping, ModalDamping, Rayleigh
from ssmjax.numerics import (
    MASSLESS,
    Matrix,
    concrete,
    eigen,
    epsilon,
    host_or_kernel,
    multiply,
    namespace,
    safe_sqrt,
)
from ssmjax.system import System


class ModalBasis(eqx.Module):
    """Modes in order of frequency.

    Attributes:
        frequencies: In rad per unit of time, and exactly zero for rigid-body modes. A repeated
            frequency has no derivative of its own, and is given that of its group's mean.
        shapes: Mass-normalised columns, each with its largest entry positive.
        modal_stiffness: `shapes' K shapes`. It is diagonal, but its derivative couples modes
            that share a frequency.
        modal_damping: `shapes' C shapes`.
        groups: A label that is equal for modes that share a frequency.
        ritz_labels: Those of the last columns, if they are Ritz vectors. A label is at least `n`,
            so that it cannot be taken for a mode index. `modal_basis` returns none.
        converged: Beside Ritz vectors, whether each column is an eigenmode.
        massless: Whether each column is a massless motion, where that is known.
        whole: If the mass is singular, the same modes and then the massless motions, each with a
            made-up mass that puts it far above them.
    """

    frequencies: Float[Array, " k"]
    shapes: Float[Array, "n k"]
    modal_stiffness: Float[Array, "k k"]
    modal_damping: Float[Array, "k k"]
    groups: Int[Array, " k"]
    ritz_labels: tuple[int, ...] = eqx.field(static=True, default=())
    converged: Bool[Array, " k"] | None = None
    massless: Bool[Array, " k"] | None = eqx.field(default=None, repr=False)
    whole: "ModalBasis | None" = eqx.field(default=None, repr=False)

    @property
    def exact(self) -> int:
        """How many of the first columns are modes whose index is known."""
        return self.frequencies.shape[-1] - len(self.ritz_labels)

    @property
    def labels(self) -> tuple[int, ...]:
        """Each column's mode index, or its label if it is a Ritz vector."""
        return (*range(self.exact), *self.ritz_labels)

    def columns(self, labels: Iterable[int]) -> tuple[int, ...]:
        """Where these are in the basis. A number below `n` is taken as a column already."""
        places = dict(zip(self.ritz_labels, range(self.exact, len(self.labels)), strict=True))
        size = self.shapes.shape[-2]
        return tuple(int(label) if label < size else places[label] for label in labels)

    def labelled(self, ritz_labels: tuple[int, ...], converged: Any) -> "ModalBasis":
        return dataclasses.replace(self, ritz_labels=ritz_labels, converged=converged)

    @property
    def damping_ratios(self) -> Float[Array, " k"]:
        """For a rigid-body mode: infinite if it is damped, and otherwise zero."""
        return _ratios(self.frequencies, self.modal_damping)


@host_or_kernel
def _ratios(frequencies: Float[Array, " k"], modal_damping: Float[Array, "k k"]) -> Array:
    xp, rigid = namespace(frequencies, modal_damping), frequencies == 0
    damping = xp.diagonal(modal_damping, axis1=-2, axis2=-1)
    ratios = damping / (2 * xp.where(rigid, 1, frequencies))
    damped = damping > 100 * epsilon(damping) * xp.abs(damping).max(axis=-1, keepdims=True)
    return xp.where(rigid, xp.where(damped, np.inf, xp.zeros_like(ratios)), ratios)


def _modal_damping(
    damping: Damping, shapes: Float[Array, "n k"], modal_stiffness: Float[Array, "k k"]
) -> Float[Array, "k k"]:
    xp, count = namespace(damping, shapes, modal_stiffness), shapes.shape[1]
    if isinstance(damping, Rayleigh):
        identity = xp.eye(count, dtype=shapes.dtype)
        return damping.mass * identity + damping.stiffness * modal_stiffness
    if isinstance(damping, ModalDamping):
        ratios = xp.broadcast_to(damping.ratios.reshape(-1)[:count], (count,))
        root = np.sqrt(modal_stiffness.clip(0)) if xp is np else eigen.modal_root(modal_stiffness)
        return (ratios[:, None] + ratios[None, :]) * root
    return shapes.T @ multiply(damping, shapes)


def make_basis(
    damping: Damping,
    shapes: Float[Array, "n k"],
    modal_stiffness: Float[Array, "k k"],
    groups: Int[Array, " k"],
) -> ModalBasis:
    """Complete a block diagonalisation with frequencies and damping."""
    eigenvalues = modal_stiffness.diagonal()
    frequencies: Any
    if namespace(eigenvalues) is np:
        frequencies = np.sqrt(eigenvalues.clip(0))
    else:
        values = jax.lax.stop_gradient(eigenvalues)
        together = (groups[:, None] == groups[None, :]).astype(shapes.dtype)
        frequencies = safe_sqrt(values + together @ (eigenvalues - values) / together.sum(axis=1))
    modal_damping = _modal_damping(damping, shapes, modal_stiffness)
    return ModalBasis(frequencies, shapes, modal_stiffness, modal_damping, groups)


def mass_shapes(
    system: System, shapes: Float[Array, "n k"], frequencies: Float[Array, " k"]
) -> Float[Array, "n k"]:
    """`M shapes` for columns of a basis, with the made-up mass of any that is massless."""
    xp, inertia = namespace(shapes, system.mass), multiply(system.mass, shapes)
    massless = xp.sum(shapes * inertia, axis=0) < 2 * MASSLESS
    if (known := concrete(massless)) is not None and not known.any():
        return inertia
    made_up = multiply(system.stiffness, shapes) / xp.where(massless, frequencies, 1)[None, :] ** 2
    return xp.where(massless[None, :], made_up, inertia)


@host_or_kernel
def belongs_to(mass: Matrix, stiffness: Matrix, damping: Damping, basis: ModalBasis) -> Array:
    """Whether one mixture of the modes has the basis's mass, stiffness and damping."""
    xp = namespace(mass, stiffness, damping, basis)
    weights = 1 / xp.sqrt(xp.arange(1, len(basis.frequencies) + 1, dtype=basis.shapes.dtype))
    weights /= xp.where(basis.frequencies > 0, basis.frequencies, np.inf)
    mixture = basis.shapes @ weights

    def energy(matrix: Matrix) -> Array:
        return mixture @ multiply(matrix, mixture[:, None])[:, 0]

    if isinstance(damping, Rayleigh | ModalDamping):
        # Ratios go by frequency, and a basis of followed modes is in another order.
        order = xp.argsort(basis.groups, stable=True)
        modal = _modal_damping(damping, basis.shapes, basis.modal_stiffness[order][:, order])
        dissipation = weights[order] @ modal @ weights[order]
    else:
        dissipation = energy(damping)
    found = xp.stack([energy(mass), energy(stiffness), dissipation])
    expected = xp.stack([
        weights @ weights,
        weights @ basis.modal_stiffness @ weights,
        weights @ basis.modal_damping @ weights,
    ])  # fmt: skip
    return ~xp.any(xp.abs(found - expected) > epsilon(found) ** 0.25 * xp.abs(expected))


def with_massless(basis: ModalBasis) -> ModalBasis:
    """Undo what `modal_basis` does to keep massless motions out of sight."""
    known = concrete(basis.frequencies)
    if known is not None and not np.isinf(known).any():
        return basis.whole or basis
    own = safe_sqrt(jnp.diagonal(basis.modal_stiffness))
    frequencies = jnp.where(jnp.isinf(basis.frequencies), own, basis.frequencies)
    return basis.whole or dataclasses.replace(basis, frequencies=frequencies)


@host_or_kernel
def take_columns(basis: ModalBasis, columns: Int[np.ndarray, " m"]) -> ModalBasis:
    block = (columns[:, None], columns[None, :])
    return ModalBasis(
        basis.frequencies[columns], basis.shapes[:, columns], basis.modal_stiffness[block],
        basis.modal_damping[block], basis.groups[columns],
    )  # fmt: skip
