"""How far a structure with a free end or edge can move before its model fails it."""

import abc
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ssmjax.fem.mesh import Static
from ssmjax.numerics import AnyArray, ScalarLike, detach, is_traced
from ssmjax.system import System

# The motion is checked where it is largest, and at the extremes of this many coordinates.
_COORDINATES = 8


@dataclass(frozen=True, eq=False, repr=False)
class ElementDofs(Static):
    dofs: Int[np.ndarray, "*elements local"]


class Limit(eqx.Module):
    """A check of known motions that is small enough for a reduced model to carry."""

    elements: PyTree
    numbering: ElementDofs = eqx.field(static=True)
    equilibrium: Float[Array, " n"] | None = eqx.field(default=None, kw_only=True)

    @property
    def about_hardening(self) -> str | None:
        """A warning for nonlinear coefficients, if they are wrong at any amplitude."""
        return None

    @abc.abstractmethod
    def judge(self, rest: np.ndarray, motions: np.ndarray, frequency: float | None) -> str | None:
        """`warning`, from the elements' displacements at rest and some more from there."""

    def within(self, system: System) -> "Limit | None":
        return replace(self, equilibrium=system.equilibrium)

    def warning(
        self,
        x: Float[AnyArray, "... m"],
        shapes: Float[AnyArray, "n m"] | None = None,
        frequency: ScalarLike | None = None,
    ) -> str | None:
        """Why the model is wrong at the displacements `shapes @ x`, if it is and they are known.

        `frequency` is that of the forcing, in a damped response.
        """
        known = detach((self, x, shapes, frequency))
        is_batch = min(leaf.ndim for leaf in jax.tree.leaves(self.elements)) > 1
        if is_traced(known) or is_batch:
            return None
        limit, x, shapes, rate = jax.tree.map(np.asarray, known)
        rows = np.reshape(x, (-1, np.shape(x)[-1]))
        rows = rows[np.isfinite(rows).all(1)]
        if not len(rows):
            return None
        extremes = np.abs(rows).argmax(0)[np.argsort(-np.abs(rows).max(0))[:_COORDINATES]]
        rows = rows[np.union1d(extremes, np.linalg.norm(rows, axis=1).argmax())]
        moved = rows if shapes is None else rows @ shapes.T
        rest = 0 * moved[0] if limit.equilibrium is None else limit.equilibrium
        local = np.pad(np.vstack([rest, moved]), ((0, 0), (0, 1)))[:, self.numbering.dofs]
        return limit.judge(local[0], local[1:], rate)
