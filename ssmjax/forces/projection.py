"""A force on a few shapes: as tensors, or evaluated through the whole system."""

import operator
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from ssmjax.forces.force import Force, Tensors, Viscosity, Wrapper
from ssmjax.forces.polynomial import Polynomial
from ssmjax.numerics import full_precision, is_eager, is_traced, on_device, small_kernel, to_host

# The tensors cost about the columns cubed times the force's numbers. This much costs a compilation,
# and five times as much for elements, whose tensors are plain matrix products.
_SPARE_WORK, _ELEMENTS_FACTOR = 2e8, 5


class ProjectedForce(Wrapper):
    """`shapes' S(shapes q, shapes v)`, evaluated through the full system."""

    shapes: Float[Array, "n m"]

    @full_precision
    def __call__(self, q: Float[Array, " m"], v: Float[Array, " m"]) -> Float[Array, " m"]:
        return self.force(self.shapes @ q, self.shapes @ v) @ self.shapes

    def with_viscosity(self, time: Viscosity) -> Force:
        return ProjectedForce(self.force.with_viscosity(time), self.shapes)

    @full_precision
    def project(self, shapes: Float[Array, "m k"], most: int) -> Force:
        return ProjectedForce(
            self.force, on_device(operator.matmul(*to_host((self.shapes, shapes))))
        )


@small_kernel
def _tensors(force: Force, shapes: Float[Array, "n m"]) -> Tensors:
    return force.reduced_tensors(shapes)


def _padded_count(force: Force, size: int, count: int) -> int:
    """Models of nearby sizes share one program, as long as the spare columns cost less than it."""
    numbers = size + sum(np.size(leaf) for leaf in jax.tree.leaves(force))
    budget = _SPARE_WORK * (_ELEMENTS_FACTOR if force.has_cheap_tensors else 1)
    choices = (max(min(count + -count % step, size), count) for step in (24, 12, 8, 4, 1))
    return next(padded for padded in choices if (padded**3 - count**3) * numbers <= budget)


def projected_arrays(
    tensors_of: Callable[..., Tensors], force: Force, shapes: Float[Array, "n m"]
) -> Tensors:
    """`tensors_of(force, shapes)`, for a kernel whose results have only axes of length `m`."""
    size, count = shapes.shape
    if is_traced((force, shapes)) or not is_eager():
        return tensors_of(force, shapes)
    spare = _padded_count(force, size, count) - count
    tensors = tensors_of(force, jax.device_put(np.pad(shapes, ((0, 0), (0, spare)))))
    return jax.device_put(tuple(np.asarray(t)[(slice(count),) * t.ndim] for t in tensors))


def as_tensors(force: Force, shapes: Float[Array, "n m"]) -> Polynomial:
    """The projection of a cubic force, whose cost no longer depends on the system's size."""
    return Polynomial.of(*projected_arrays(_tensors, force, shapes))
