"""A force less its value and its slope at a point, which belong to the load and the matrices."""

import contextlib
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ArrayLike, Bool, Float

from ssmjax.errors import InputError
from ssmjax.forces.force import Force, Wrapper
from ssmjax.forces.function import FunctionForce
from ssmjax.forces.polynomial import Polynomial
from ssmjax.numerics import (
    Matrix,
    Pattern,
    asymmetry_limit,
    coloured,
    concrete,
    detach,
    epsilon,
    find_pattern,
    full_precision,
    is_traced,
    kernel,
    matrix_of,
    nan_unless,
    on_device,
    places,
    probe,
    small_kernel,
)

_FAULTS = (
    "The force or its derivative is NaN or infinite at rest. Rewrite roots, norms and quotients "
    "so that they have a finite slope at q = 0.",
    "The force has a constant part: it is not zero at rest. Subtract that part, and apply it "
    "with `preload`, or in the forcing's waveform.",
)


class Remainder(Wrapper):
    """`force(centre + q, v) - force(centre, 0) - stiffness q - damping v`. None is zero.

    Attributes:
        roughness: One if a kink, a jump or a slope is left at rest, and otherwise zero. NaN marks
            a fault that could not be refused, as the values were not known.
        is_sloped: Whether a slope is known to be left, which no cubic's tensors would hold.
    """

    centre: Float[Array, " n"] | None
    stiffness: Matrix | None
    damping: Matrix | None
    roughness: Float[Array, ""] | None = None
    is_sloped: bool = eqx.field(static=True, default=False)

    @full_precision
    def __call__(self, q: Float[Array, " n"], v: Float[Array, " n"]) -> Float[Array, " n"]:
        q, v = jnp.asarray(q), jnp.asarray(v)
        if self.centre is None:
            value = self.force(q, v)
        else:
            rest = jnp.zeros_like(self.centre)
            value = self.force(self.centre + q, v) - self.force(self.centre, rest)
        for matrix, state in ((self.stiffness, q), (self.damping, v)):
            value = value if matrix is None else value - _times(matrix, state)
        return value

    @property
    def mesh(self) -> Any:
        return getattr(self.force, "mesh", None)

    @property
    def is_cubic(self) -> bool:
        return self.force.is_cubic and not self.is_sloped

    @property
    def is_flat_at_rest(self) -> bool | Bool[Array, ""]:
        if self.roughness is None:
            return True
        known = concrete(self.roughness)
        return self.roughness == 0 if known is None else bool(np.all(known == 0))


def _times(matrix: Matrix, vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """`matrix @ vector`, in operations that every transformation of JAX knows."""
    if not isinstance(matrix, BCOO):
        return matrix @ vector
    terms = matrix.data * vector[matrix.indices[:, 1]]
    return jnp.zeros(len(vector), terms.dtype).at[matrix.indices[:, 0]].add(terms)


def _aside(like: Float[Array, " n"]) -> Float[Array, " n"]:
    """A step that picks one side of a kink, and is too small to change anything else."""
    return probe(len(like), like.dtype, 1) * float(jnp.finfo(like.dtype).tiny) ** (1 / 3)


def _slope_along(
    force: Force, centre: Float[Array, " n"], argument: int, direction: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The derivative by `q` (argument 0) or `v` (1). At a kink it is the mean of both sides."""
    rest = jnp.zeros_like(centre)

    def at(point: Array) -> Array:
        def moved(x: Array) -> Array:
            return force(centre, x) if argument else force(centre + x, rest)

        return jax.jvp(moved, (point,), (direction.astype(centre.dtype),))[1]

    if force.is_smooth:
        return at(rest)
    return jax.vmap(at)(jnp.stack([_aside(centre), -_aside(centre)])).mean(axis=0)


slope_along = kernel(_slope_along)


@kernel
def _slope(force: Force, centre: Array, argument: int, pattern: Pattern | None) -> Array:
    product = functools.partial(_slope_along, force, centre, argument)
    matrix = matrix_of(product, centre, pattern)
    if not isinstance(matrix, BCOO):
        return matrix if argument else (matrix + matrix.T) / 2
    # Under `jit` the pattern is a guess.
    direction = probe(len(centre), centre.dtype)
    missed = jnp.abs(_times(matrix, direction) - product(direction)).max()
    values = nan_unless(missed <= epsilon(centre) ** 0.5 * _row_sizes(matrix).max(), matrix.data)
    return values if argument else jnp.tile(values / 2, 2)


def slope(force: Force, centre: Any, argument: int, pattern: Pattern | None) -> Matrix:
    """The derivative by `v` (argument 1), or the symmetric part of that by `q` (0)."""
    values = _slope(force, centre, argument, pattern)
    if pattern is None:
        return values
    indices = (
        pattern.indices if argument else np.vstack([pattern.indices, pattern.indices[:, ::-1]])
    )
    return BCOO((values, on_device(indices)), shape=(len(centre),) * 2)


class _Findings(NamedTuple):
    """What a force has at rest, beyond rounding errors."""

    faults: Bool[Array, "2"]
    slopes: Bool[Array, "2"]  # In q and in v, as the mean of both sides.
    rough: Bool[Array, ""]  # A jump, or a slope on either side.


def _row_sizes(matrix: Matrix | None) -> Any:
    if isinstance(matrix, BCOO):
        total = jnp.zeros(matrix.shape[0], matrix.dtype)
        return total.at[matrix.indices[:, 0]].add(jnp.abs(matrix.data), mode="drop")
    return 0 if matrix is None else jnp.abs(matrix).sum(axis=1)


@small_kernel
def _survey(force: Force, rest: Any, mass: Matrix | None, stiffness: Matrix | None) -> _Findings:
    direction, aside = probe(len(rest), rest.dtype), _aside(rest)
    # Rest comes first. Then come both sides of it: along q, along v, and along the two together.
    sides = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]], rest.dtype)
    sides = sides[:1] if force.is_smooth else sides

    def measure(side: Any, tangent: Any) -> tuple[Array, Array]:
        return jax.jvp(
            force, tuple(side[:, None] * aside[None]), tuple(tangent[:, None] * direction[None])
        )

    both = jax.vmap(jax.vmap(measure, (None, 0)), (0, None))
    values, slopes = both(sides, np.eye(2, dtype=rest.dtype))
    means = slopes[0] if force.is_smooth else (slopes[1:5:2] + slopes[2:5:2])[(0, 1), (0, 1)] / 2

    # A force written as `internal(q) - K q` leaves rounding errors of about this size.
    elastic = jnp.zeros_like(rest) + _row_sizes(stiffness)
    scales = jnp.stack([elastic, jnp.sqrt(elastic) * jnp.sqrt(_row_sizes(mass))])
    noise = 64 * epsilon(rest) * scales
    if isinstance(force, Remainder):
        moved = jnp.stack([rest + _row_sizes(m) for m in (force.stiffness, force.damping)])
        # In a thin structure, stretching leaves its rounding errors in the rows for bending.
        largest = (scales + moved).max(axis=1, keepdims=True)
        noise = 64 * epsilon(rest) * jnp.sqrt(scales + moved) * jnp.sqrt(largest)
        if isinstance(force.force, Polynomial):  # Rounded tensors are not quite a potential's.
            noise += asymmetry_limit(rest) * moved
    # What vanishes with the step aside is no slope, even where there is no stiffness.
    floor = jnp.abs(aside).max() ** 0.5
    constant = 64 * epsilon(rest) * jnp.maximum(scales[0].max(), jnp.abs(means[0]).max())
    finite = jnp.isfinite(values[0]).all() & jnp.isfinite(slopes[0]).all()
    shifted = isinstance(force, Remainder) and force.centre is not None
    faults = jnp.stack([~finite, (jnp.abs(values[0]).max() > constant) & (not shifted)])
    sided = slopes if force.is_smooth else slopes[1:]
    rough = (jnp.abs(sided) > noise[None] + floor * (not force.is_smooth)).any()
    rough |= (jnp.abs(values - values[:1]) > constant + floor).any()
    return _Findings(faults, (jnp.abs(means) > noise + floor * (not force.is_smooth)).any(1), rough)


def _findings(force: Force, mass: Matrix, stiffness: Matrix) -> _Findings:
    """They are known whenever the force's own numbers are, inside `jit` too."""
    force, *matrices = detach((force, mass, stiffness))
    rest = np.zeros(mass.shape[0], mass.dtype)
    if is_traced(force):
        return _survey(force, rest, *matrices)
    with jax.core.eval_context():
        return _survey(force, rest, *([None, None] if is_traced(matrices) else matrices))


def faults_at_rest(force: Force, mass: Matrix, stiffness: Matrix) -> Bool[ArrayLike, " faults"]:
    """What `System` would have refused or mended, had it known the values."""
    if isinstance(force, FunctionForce):
        return _survey(force, np.zeros(mass.shape[0], mass.dtype), mass, stiffness).faults
    roughness = force.roughness if isinstance(force, Remainder) else None
    return np.zeros(1, bool) if roughness is None else jnp.isnan(roughness)[None]


def pattern_of(force: Force, centre: Any, argument: int, guess: Any, prune: bool) -> Pattern:
    """Where the slope has entries. If its values are not known, the guess."""
    known = detach((force, centre))
    if is_traced(known):
        return coloured(guess)
    product = functools.partial(slope_along, *known, argument)
    with jax.core.eval_context():
        if prune:
            rows = np.asarray(product(probe(len(centre), centre.dtype))) != 0
            guess = guess.multiply(rows[:, None])
        return find_pattern(product, guess, 1e5 * epsilon(centre))


def split_at_rest(
    force: Force, mass: Matrix, stiffness: Matrix, viscous: bool, centre: Any = None
) -> tuple[Force, Matrix | None, Matrix | None]:
    """The force less its slopes at rest, and those slopes: in `q`, and if `viscous` in `v`.

    Rest is at `centre`, if there is one. The stiffness must stay symmetric, so the other part of
    a slope in `q` stays in the force.
    """
    whole: Force
    if centre is not None:
        whole, wanted = Remainder(force, centre, None, None), np.array([True, force.uses_velocity])
    elif isinstance(force, FunctionForce):
        whole, wanted = force, np.array(force.may_be_linear)
    else:
        return force, None, None
    found, traced = _findings(whole, mass, stiffness), is_traced(whole)
    if (faults := concrete(found.faults)) is not None and faults.any():
        raise InputError(_FAULTS[faults.argmax()])
    if not traced:  # A slope that is zero may yet have a derivative.
        wanted &= np.asarray(found.slopes)
    if centre is None and (force.is_smooth and not wanted.any() if traced else not found.rough):
        return force, None, None
    point = np.zeros(mass.shape[0], mass.dtype) if centre is None else centre
    guess = places(stiffness) if isinstance(stiffness, BCOO) else None

    def slope_by(argument: int) -> Matrix | None:
        if not wanted[argument] or (argument and not viscous):
            return None
        if guess is not None:
            return slope(
                force, point, argument, pattern_of(force, point, argument, guess, not traced)
            )
        return None if isinstance(stiffness, BCOO) else slope(force, point, argument, None)

    with contextlib.nullcontext() if traced else jax.core.eval_context():
        slopes = slope_by(0), slope_by(1)
    left = _findings(Remainder(force, centre, *slopes), mass, stiffness)
    rough, sloped = concrete(left.rough), concrete(left.slopes)
    uncounted = bool(wanted[0]) and slopes[0] is None
    if rough is None or sloped is None:
        faulty = left.faults.any() | (left.rough & force.is_cubic) | (left.slopes[0] & uncounted)
        roughness = jnp.where(faulty, jnp.nan, left.rough).astype(mass.dtype)
        return Remainder(force, centre, *slopes, roughness), *slopes
    roughness = on_device(np.nan if uncounted and sloped[0] else rough, mass.dtype)
    return Remainder(force, centre, *slopes, roughness, bool(sloped.any())), *slopes
