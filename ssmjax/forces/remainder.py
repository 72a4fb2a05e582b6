"""A force less its value and its slope at a point, which belong to the load and the matrices."""

import contextlib
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ssmjax.errors import InputError
from ssmjax.forces.force import Force, Split, Vector, Wrapper
from ssmjax.forces.slopes import BY_Q, BY_V, aside, pattern_of, slope
from ssmjax.numerics import (
    Operator,
    asymmetry_limit,
    concrete,
    detach,
    epsilon,
    full_precision,
    is_traced,
    on_device,
    probe,
    small_kernel,
)

_FAULTS = (
    "The force or its derivative is NaN or infinite at rest. Rewrite roots, norms and quotients "
    "so that they have a finite slope at q = 0.",
    "The force has a constant part: it is not zero at rest. Subtract that part, and apply it "
    "with `preload`, or in the forcing's waveform.",
)
# A force written as `internal(q) - K q` leaves up to this many roundings of `K q`.
_ROUNDINGS = 64


class Remainder(Wrapper):
    """`force(centre + q, v) - force(centre, 0) - stiffness q - damping v`. None is zero.

    Attributes:
        roughness: One if a kink, a jump or a slope is left at rest, and otherwise zero. NaN marks
            a fault that could not be refused, as the values were not known.
        is_sloped: Whether a slope is known to be left, which no cubic's tensors would hold.
    """

    centre: Vector | None = None
    stiffness: Operator | None = None
    damping: Operator | None = None
    roughness: Float[Array, ""] | None = None
    is_sloped: bool = eqx.field(static=True, default=False)

    @full_precision
    def __call__(self, q: Vector, v: Vector) -> Vector:
        q, v = jnp.asarray(q), jnp.asarray(v)
        if self.centre is None:
            value = self.force(q, v)
        else:
            rest = jnp.zeros_like(self.centre)
            value = self.force(self.centre + q, v) - self.force(self.centre, rest)
        for matrix, state in ((self.stiffness, q), (self.damping, v)):
            value = value if matrix is None else value - matrix @ state
        return value

    @property
    def mesh(self) -> eqx.Module | None:
        return self.force.mesh

    @property
    def is_cubic(self) -> bool:
        return self.force.is_cubic and not self.is_sloped

    @property
    def moved_viscous_slope(self) -> bool:
        return self.damping is not None or self.force.moved_viscous_slope

    @property
    def is_flat_at_rest(self) -> bool | Bool[Array, ""]:
        if self.roughness is None:
            return True
        known = concrete(self.roughness)
        return self.roughness == 0 if known is None else bool(np.all(known == 0))

    def faults_at_rest(self, mass: Operator, stiffness: Operator) -> Bool[ArrayLike, " faults"]:
        return np.zeros(1, bool) if self.roughness is None else jnp.isnan(self.roughness)[None]


class _Findings(NamedTuple):
    """What a force has at rest, beyond rounding errors."""

    faults: Bool[Array, "2"]  # Those of `_FAULTS`.
    slopes: Bool[Array, "2"]  # In q and in v, as the mean of both sides.
    rough: Bool[Array, ""]  # A jump, or a slope on either side.


@small_kernel
def _survey(
    force: Remainder, rest: Vector, matrices: tuple[Operator, Operator] | None, is_split: bool
) -> _Findings:
    """Look at a force beside rest. One that `is_split` has the rounding of its subtractions too."""
    direction, step = probe(len(rest), rest.dtype), aside(rest)
    # Rest comes first. Then come both sides of it: along q, along v, and along the two together.
    sides = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]], rest.dtype)
    sides = sides[:1] if force.is_smooth else sides

    def measure(side: Array, tangent: Array) -> tuple[Array, Array]:
        state, change = side[:, None] * step[None], tangent[:, None] * direction[None]
        return jax.jvp(force, tuple(state), tuple(change))

    def row_sizes(*operators: Operator | None) -> Float[Array, "2 n"]:
        return jnp.stack([rest if matrix is None else matrix.row_sizes() for matrix in operators])

    both = jax.vmap(jax.vmap(measure, (None, 0)), (0, None))
    values, slopes = both(jnp.asarray(sides), jnp.eye(2, dtype=rest.dtype))
    means = slopes[0] if force.is_smooth else (slopes[1:5:2] + slopes[2:5:2])[(0, 1), (0, 1)] / 2

    inertia, elastic = row_sizes(*matrices or (None, None))
    scales = jnp.stack([elastic, jnp.sqrt(elastic) * jnp.sqrt(inertia)])
    rounding = _ROUNDINGS * epsilon(rest)
    noise = rounding * scales
    if is_split:
        moved = row_sizes(force.stiffness, force.damping)
        # In a thin structure, stretching leaves its rounding errors in the rows for bending.
        largest = (scales + moved).max(axis=1, keepdims=True)
        noise = rounding * jnp.sqrt(scales + moved) * jnp.sqrt(largest)
        noise += force.is_rounded * asymmetry_limit(rest) * moved
    # What vanishes with the step aside is no slope, even where there is no stiffness.
    floor = jnp.abs(step).max() ** 0.5
    noise += floor * (not force.is_smooth)
    constant = rounding * jnp.maximum(elastic.max(), jnp.abs(means[0]).max())

    finite = jnp.isfinite(values[0]).all() & jnp.isfinite(slopes[0]).all()
    has_constant = (jnp.abs(values[0]).max() > constant) & (force.centre is None)
    has_slope = (jnp.abs(slopes if force.is_smooth else slopes[1:]) > noise[None]).any()
    jumps = (jnp.abs(values - values[:1]) > constant + floor).any()
    return _Findings(
        faults=jnp.stack([~finite, has_constant]),
        slopes=(jnp.abs(means) > noise).any(axis=1),
        rough=has_slope | jumps,
    )


def _findings(force: Remainder, mass: Operator, stiffness: Operator, is_split: bool) -> _Findings:
    """They are known whenever the force's own numbers are, inside `jit` too."""
    force, matrices = detach((force, (mass, stiffness)))
    rest = on_device(np.zeros(mass.size, mass.dtype))
    if is_traced(force):
        return _survey(force, rest, matrices, is_split)
    with jax.core.eval_context():
        return _survey(force, rest, None if is_traced(matrices) else matrices, is_split)


def faults_of(force: Force, mass: Operator, stiffness: Operator) -> Bool[Array, "2"]:
    """Whether the force is not finite at rest, and whether it is not zero there."""
    rest = on_device(np.zeros(mass.size, mass.dtype))
    return _survey(Remainder(force), rest, (mass, stiffness), False).faults


def split_at_rest(
    force: Force, mass: Operator, stiffness: Operator, viscous: bool, centre: Vector | None
) -> Split:
    """`Force.split` for any force, by derivatives.

    The stiffness must stay symmetric, so the other part of a slope in `q` stays in the force.
    """
    whole, is_moved = Remainder(force, centre), centre is not None
    wanted = np.array((True, force.uses_velocity) if is_moved else force.may_be_linear)
    found, traced = _findings(whole, mass, stiffness, is_moved), is_traced(whole)
    if (faults := concrete(found.faults)) is not None and faults.any():
        raise InputError(_FAULTS[faults.argmax()])
    if traced:  # A slope that is zero may yet have a derivative, so only the program can tell.
        is_flat = force.is_smooth and not wanted.any()
    else:
        is_flat, wanted = not found.rough, wanted & np.asarray(found.slopes)
    if is_flat and not is_moved:
        return Split(force)

    point = on_device(np.zeros(mass.size, mass.dtype)) if centre is None else centre
    guess = stiffness.places()

    def slope_by(by: int) -> Operator | None:
        if guess is not None:
            return slope(force, point, by, pattern_of(force, point, by, guess, prune=not traced))
        return None if stiffness.is_sparse else slope(force, point, by, None)

    with contextlib.nullcontext() if traced else jax.core.eval_context():
        elastic = slope_by(BY_Q) if wanted[BY_Q] else None
        dissipative = slope_by(BY_V) if wanted[BY_V] and viscous else None

    left = _findings(Remainder(force, centre, elastic, dissipative), mass, stiffness, True)
    rough, sloped = concrete(left.rough), concrete(left.slopes)
    # With no pattern to put it in, a slope in `q` would be missing from the modes.
    uncounted = bool(wanted[BY_Q]) and elastic is None
    if rough is None or sloped is None:
        faulty = left.faults.any() | (left.rough & force.is_cubic) | (left.slopes[BY_Q] & uncounted)
        roughness, is_sloped = jnp.where(faulty, jnp.nan, left.rough).astype(mass.dtype), False
    else:
        roughness = on_device(np.nan if uncounted and sloped[BY_Q] else rough, mass.dtype)
        is_sloped = bool(sloped.any())
    remainder = Remainder(force, centre, elastic, dissipative, roughness, is_sloped)
    return Split(remainder, elastic, dissipative)
