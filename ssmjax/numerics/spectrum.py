"""From raw eigenpairs to modes: which are rigid, which repeat, and which way they point."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.numerics.arrays import epsilon
from ssmjax.numerics.tracing import array_module

# A rigid-body eigenvalue is at most this part of the first elastic one.
RIGID_GAP = 1e-2
# The sparse solvers take their scales from the same ratios, on the host.
Values = TypeVar("Values", Array, np.ndarray)


class Eigenpairs(NamedTuple):
    """What a solver found, ascending.

    Attributes:
        cancelled: `|u|' |K| |u|`. Times the relative error of `K`, it bounds the eigenvalue's.
        error: What the solver itself may have added to that.
        massless: Whether the mode's unit mass is made up: see `massless_eigenvalue`.
        ratios: `K_ii / M_ii`, or NaN where either is not positive.
    """

    eigenvalues: Float[Array, " k"]
    shapes: Float[Array, "n k"]
    cancelled: Float[Array, " k"]
    error: Float[Array, " k"]
    massless: Bool[Array, " k"]
    ratios: Float[Array, " n"]


class Spectrum(NamedTuple):
    eigenvalues: Float[Array, " k"]
    shapes: Float[Array, "n k"]
    groups: Int[Array, " k"]  # Equal for modes that share an eigenvalue.
    rounding: Float[Array, " k"]  # How far rounding may move each eigenvalue.


def diagonal_ratios(mass: Values, stiffness: Values) -> Values:
    """The eigenvalue of each DOF with the others held, from the two diagonals. NaN if it has none.

    If no DOF has one they are all 1, since no scale is then better than another.
    """
    xp = array_module(mass, stiffness)
    defined = (mass > 0) & (stiffness > 0)
    ratios = xp.where(defined, stiffness / xp.where(defined, mass, 1), np.nan)
    return xp.where(defined.any(), ratios, 1)


def typical(ratios: Values) -> Values:
    """The median is blind to a few penalty stiffnesses, and to a few tiny masses."""
    xp = array_module(ratios)
    return xp.sort(ratios)[(xp.sum(~xp.isnan(ratios)) - 1) // 2]


def massless_eigenvalue(typical_ratio: Values) -> Values:
    """The `W^2` with which a massless motion is carried, as if it had the mass `k / W^2`.

    Its static response is then exact, and at the frequency `w` it is off by `(w / W)^2`.
    """
    return typical_ratio / epsilon(typical_ratio) ** 0.5


def written_precision(digits: int | None) -> float:
    """The largest relative error of a number that is rounded to these digits."""
    return 0.0 if digits is None else 5 * 10.0**-digits


def _is_rigid(found: Eigenpairs, digits: int | None) -> Bool[Array, " k"]:
    """The first eigenvalues that rounding can explain, if they are also tiny beside the next."""
    eps, values = epsilon(found.eigenvalues), found.eigenvalues
    # A slightly negative eigenvalue shows how few digits the stiffness was saved with.
    negative = jnp.maximum(-values, 0)
    shown = jnp.max(negative / jnp.where(found.cancelled > 0, found.cancelled, np.inf))
    least = max(100 * eps, written_precision(digits))
    precision = jnp.maximum(least, jnp.minimum(10 * shown, written_precision(8)))
    # In modal coordinates, what cancelled is no longer there to see.
    hidden = jnp.minimum(10 * negative[0], 100 * eps * typical(found.ratios))
    explained = jnp.abs(values) <= precision * found.cancelled + 100 * found.error + hidden
    following = jnp.concatenate([values[1:], jnp.full(1, np.inf, values.dtype)])
    before_gap = jnp.maximum(negative[0], values) <= RIGID_GAP * following
    places = jnp.arange(len(values))
    return places <= jnp.max(jnp.where((jnp.cumsum(~explained) == 0) & before_gap, places, -1))


def classify(found: Eigenpairs, digits: int | None = None) -> Spectrum:
    """Zero the rigid-body eigenvalues, and group those that are equal to within rounding."""
    eps = epsilon(found.eigenvalues)
    eigenvalues = jnp.where(_is_rigid(found, digits), 0, found.eigenvalues)
    rounding = eps * found.cancelled + found.error
    # A mode that is lost in rounding must not be mixed into a sound one.
    resolution = eps**0.5 * eigenvalues[1:] + 10 * jnp.minimum(rounding[1:], rounding[:-1])
    apart = eigenvalues[1:] - eigenvalues[:-1] > resolution
    groups = jnp.cumsum(jnp.concatenate([jnp.zeros(1, bool), apart]), dtype=np.int32)
    return Spectrum(eigenvalues, found.shapes, groups, rounding)


def aligned(spectrum: Spectrum, matrix: Float[Array, "k k"]) -> Spectrum:
    """Rotate each group of repeated modes so that a modal matrix is diagonal and rises in it.

    A group in which it does so already is left as it is.
    """
    groups, size = spectrum.groups, len(matrix)
    together, places = groups[:, None] == groups[None, :], np.arange(size, dtype=matrix.dtype)

    def largest_in_group(values: Array) -> Array:
        return jnp.max(jnp.where(together, values[None, :], 0), axis=1)

    inside = jnp.where(together, matrix + matrix.T, 0)
    bound = largest_in_group(jnp.abs(inside).sum(axis=1))
    inside = inside / jnp.where(bound > 0, bound, 1)[:, None]
    own = jnp.diagonal(inside)
    faults = jnp.triu(
        jnp.where(together, jnp.maximum(abs(inside), own[:, None] - own[None, :]), 0), 1
    )
    turning = largest_in_group(faults.max(axis=1)) > epsilon(matrix) ** 0.5

    def turned() -> Float[Array, "n k"]:
        blocks = jnp.where(turning[:, None], inside, jnp.diag(places / size))
        # Offsets beyond the blocks' own eigenvalues keep the groups apart and in order.
        rotation = jnp.linalg.eigh(blocks + jnp.diag(3 * groups.astype(matrix.dtype)))[1]
        return spectrum.shapes @ jnp.where(together, rotation, 0)

    return spectrum._replace(shapes=jax.lax.cond(turning.any(), turned, lambda: spectrum.shapes))


def fix_signs(shapes: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Make each shape's largest entry positive: the first of them, where symmetry ties some."""
    size = jnp.abs(shapes)
    first = jnp.argmax(size >= 0.999 * size.max(axis=0, keepdims=True), axis=0)
    return shapes * jnp.sign(jnp.take_along_axis(shapes, first[None, :], axis=0))


def moments(
    found: Eigenpairs, mass: Float[Array, " n"], stiffness: Float[Array, " n"]
) -> Float[Array, "k k"]:
    """Where along the DOFs the modes lie, given the diagonals of the two matrices.

    Any fixed matrix gives repeated modes one orientation, whichever solver found them.
    """
    weights = mass + stiffness / massless_eigenvalue(typical(found.ratios))
    ramp = weights * np.linspace(0, 1, len(weights), dtype=weights.dtype) ** 2
    return found.shapes.T @ (ramp[:, None] * found.shapes)
