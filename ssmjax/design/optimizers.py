"""What proposes a study's steps: L-BFGS on the host, or any of Optax's optimisers."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ssmjax.design.variables import Variables, Vector
from ssmjax.errors import InputError
from ssmjax.numerics import detach, on_device

# The value and the gradient after a step. A step that fails has an infinite value.
Merit = Callable[[Vector], tuple[float, Vector]]

_MEMORY, _MOST_TRIALS = 10, 20
# Wolfe's conditions, at their usual values: the least gain, and the most slope that may be left.
_GAIN, _SLOPE_LEFT = 1e-4, 0.9
# A step and its change of gradient are remembered if their cosine shows this much curvature.
_CURVED = 1e-10


class Lbfgs:
    """L-BFGS in NumPy, since Optax's line search would compile 150 small programs over a study."""

    def __init__(self, variables: Variables):
        self._epsilon = variables.epsilon
        self.restart()

    def restart(self) -> None:
        self._pairs: list[tuple[Vector, Vector]] = []
        self._last: tuple[Vector, Vector] | None = None

    def _direction(self, gradient: Vector) -> Vector:
        if not self._pairs:
            return -gradient / max(1.0, float(np.linalg.norm(gradient)))
        direction, weights = -gradient, []
        for step, change in reversed(self._pairs):
            weights.append(step @ direction / (step @ change))
            direction = direction - weights[-1] * change
        step, change = self._pairs[-1]
        direction = direction * (step @ change) / (change @ change)
        for (step, change), weight in zip(self._pairs, reversed(weights), strict=True):
            direction = direction + (weight - change @ direction / (step @ change)) * step
        return direction

    def propose(self, point: Vector, value: float, gradient: Vector, merit: Merit) -> Vector:
        """A step that meets the Wolfe conditions, or the last that was tried."""
        if self._last is not None:
            step, change = point - self._last[0], gradient - self._last[1]
            if step @ change > _CURVED * np.linalg.norm(step) * np.linalg.norm(change):
                self._pairs = [*self._pairs, (step, change)][-_MEMORY:]
        self._last = point, gradient
        direction = self._direction(gradient)
        descent, short, long, length = gradient @ direction, 0.0, np.inf, 1.0
        for _ in range(_MOST_TRIALS):
            found, slope = merit(step := length * direction)
            if found > value + _GAIN * length * descent:
                long, rise = length, found - value - length * descent
                parabolic = np.isfinite(rise) and not short
                part = np.clip(-length * descent / (2 * rise), 0.1, 0.5) if parabolic else 0.5
                length = short + part * (long - short)
            elif slope @ direction < _SLOPE_LEFT * descent and long > 1.5 * length:
                short, length = length, min(4 * length, (length + long) / 2)
            else:
                break
            if -length * descent <= self._epsilon * abs(value):
                break
        return step


class Optax:
    """Any Optax optimiser. Optax is slow to import, so each method does that."""

    def __init__(self, optimizer: Any, variables: Variables):
        import optax

        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise InputError(
                f"The optimizer is a {type(optimizer).__name__}. Pass one made by Optax, such as "
                "`optax.adam(0.02)`."
            )
        if isinstance(optimizer, optax.MultiSteps):
            optimizer = optimizer.gradient_transformation()
        self._optimizer, self._variables = optax.with_extra_args_support(optimizer), variables
        self.restart()

    def restart(self) -> None:
        self._state: PyTree = None

    def propose(self, point: Vector, value: float, gradient: Vector, merit: Merit) -> Vector:
        import optax

        variables = self._variables
        parameters, slopes = map(variables.unflatten, (point, gradient))
        dtype, origin = jax.tree.leaves(parameters)[0].dtype, variables.flatten(parameters)
        if self._state is None:
            self._state, self._slow = self._optimizer.init(parameters), parameters

        def value_fn(moved: PyTree) -> Array:
            # An exact value and slope, so that differentiating this never reaches the solvers.
            with jax.disable_jit(False), jax.core.eval_context():
                found, slope = merit(variables.flatten(detach(moved)) - origin)
            change = optax.tree.sub(moved, detach(moved))
            return (found + optax.tree.vdot(variables.unflatten(slope), change)).astype(dtype)

        step: PyTree
        with jax.disable_jit():  # A line search becomes a Python loop, which can meet a failure.
            if isinstance(self._state, optax.LookaheadState):
                both = optax.LookaheadParams(parameters, self._slow)
                step, self._state = self._optimizer.update(slopes, self._state, both)
                step, self._slow = step.fast, optax.apply_updates(self._slow, step.slow)
            else:
                more = {"value": on_device(value, dtype), "grad": slopes, "value_fn": value_fn}
                step, self._state = self._optimizer.update(slopes, self._state, parameters, **more)
        return variables.flatten(step)
