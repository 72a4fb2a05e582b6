"""Constraints on a design, and the ways back onto them."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.design.evaluation import Evaluator, FailedDesign, Function
from ssmjax.design.variables import Variables, Vector
from ssmjax.errors import InputError
from ssmjax.numerics import RealLike, real_array

Rows = Float[np.ndarray, " rows"]
# This slack keeps rounding from making an equality's two rows contradict each other.
_SLACK = 1e-12
# The dual's residual is the inverse of the step's length. Below this there is no step at all.
_INFEASIBLE = 1e-5
# A limit below this part of the function's change with the design counts as zero.
_ZERO_LIMIT = 1e-8
# A design is brought to within this part of the tolerance, so that its objective is steady.
_RESTORED = 1e-3


class Constraint(eqx.Module):
    """A requirement on `function(parameters)`, which may return a number or an array.

    Give `equals`, or one or both of `at_least` and `at_most`.

    >>> import jax.numpy as jnp
    >>> fixed_mass = Constraint(lambda thickness: thickness.mean(), equals=7e-3)
    >>> gentle_taper = Constraint(jnp.diff, at_least=-1e-3, at_most=1e-3)
    """

    function: Function
    equals: Float[Array, "..."] | None
    at_least: Float[Array, "..."] | None
    at_most: Float[Array, "..."] | None

    def __init__(
        self,
        function: Function,
        *,
        equals: RealLike | None = None,
        at_least: RealLike | None = None,
        at_most: RealLike | None = None,
    ):
        if (equals is None) == (at_least is None and at_most is None):
            raise InputError(
                "A constraint takes either `equals=`, or one or both of `at_least=` and `at_most=`."
            )
        self.function = function
        self.equals, self.at_least, self.at_most = (
            None if limit is None else real_array(limit, "A constraint's limit")
            for limit in (equals, at_least, at_most)
        )


class Position(NamedTuple):
    """A point, with each constraint as a relative `excess <= 0`, linearised there."""

    point: Vector
    excess: Rows
    normals: Float[np.ndarray, "rows n"]


class ActiveSet(NamedTuple):
    """The constraints and bounds that keep a design from going downhill."""

    rows: Bool[np.ndarray, " rows"]
    entries: Bool[np.ndarray, " n"]


def _shortest(normals: np.ndarray, room: Rows) -> tuple[Vector, Rows] | None:
    """The shortest `x` with `normals x <= room`, and its multipliers; None if there is none.

    The dual of this problem is one of non-negative least squares.
    """
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1
    size = np.max(-room / lengths, initial=0)
    if size == 0:
        return np.zeros(normals.shape[1]), np.zeros(len(room))
    matrix = np.vstack([normals.T / lengths, room / (lengths * size) + _SLACK])
    goal = np.append(np.zeros(normals.shape[1]), -1)
    from scipy.optimize import nnls  # It is slow to import.

    weights, distance = nnls(matrix, goal, maxiter=30 * len(room))
    if distance < _INFEASIBLE:
        return None
    multipliers = weights * size / (lengths * distance**2)
    return -normals.T @ multipliers, multipliers


def _nearest(
    wish: Vector, normals: np.ndarray, room: Rows, equal: np.ndarray, lower: Vector, upper: Vector
) -> tuple[Vector, Rows] | None:
    """The step nearest to `wish` with `normals step <= room`, equal where told, within bounds."""
    if not len(room):
        return np.clip(wish, lower, upper), room
    free = lower < upper
    step = np.where(free, wish, lower)
    room, normals = room - normals @ step, normals[:, free]
    rows, limits = np.vstack([normals, -normals[equal]]), np.append(room, -room[equal])
    box = np.append((upper - step)[free], (step - lower)[free])
    # Few bounds matter, so each comes in only once it has been crossed.
    crossed, count = box < 0, int(free.sum())
    while True:
        sides, entries = np.divmod(np.flatnonzero(crossed), max(count, 1))
        walls = (1 - 2 * sides[:, None]) * (entries[:, None] == np.arange(count))
        solution = _shortest(np.vstack([rows, walls]), np.append(limits, box[crossed]))
        if solution is None:
            return None
        change, weights = solution
        more = ~crossed & (np.append(change, -change) > box)
        if not more.any():
            break
        crossed |= more
    step[free] += change
    multipliers = weights[: len(room)]
    multipliers[equal] -= weights[len(room) : len(rows)]
    return np.clip(step, lower, upper), multipliers


class _Part(NamedTuple):
    """One constraint, with a row for each side. Its excess is `weights * (value - limits)`."""

    evaluator: Evaluator
    limits: Float[np.ndarray, "sides m"]
    weights: Float[np.ndarray, "sides m"]


class FeasibleSet:
    """The bounds and constraints of a study, in scaled variables."""

    def __init__(self, constraints: Sequence, variables: Variables, tolerance: float, jit: bool):
        self._variables, self.tolerance = variables, tolerance
        self.parts: list[_Part] = []
        equal: list[bool] = []
        for index, constraint in enumerate(constraints):
            if not isinstance(constraint, Constraint):
                raise InputError(
                    f"Constraint {index} is a {type(constraint).__name__}. Write "
                    "`Constraint(function, equals=...)`, or use `at_least=` or `at_most=`."
                )
            evaluator = Evaluator(constraint.function, variables, f"Constraint {index}", jit)
            self.parts.append(part := self._relative(constraint, evaluator, index))
            equal += [constraint.equals is not None] * part.limits.size
        self._equal = np.array(equal, bool)

    @staticmethod
    def _relative(constraint: Constraint, evaluator: Evaluator, index: int) -> _Part:
        sides = (constraint.equals, 1), (constraint.at_least, -1), (constraint.at_most, 1)
        given = [(np.asarray(limit, float), sign) for limit, sign in sides if limit is not None]
        try:
            limits = np.stack([np.broadcast_to(x, evaluator.shape).ravel() for x, _ in given])
        except ValueError as error:
            raise InputError(
                f"Constraint {index} returns shape {evaluator.shape}, which its limit does not "
                "fit. Give one number, or an array of that shape."
            ) from error
        if np.any(limits[0] > limits[-1]):
            raise InputError(f"Constraint {index} has `at_least` above `at_most`. Swap them.")
        # A limit of zero has no size, so use how much the function changes with the design.
        values, jacobian = evaluator.initial
        change = np.abs(jacobian).sum(axis=1)
        change = np.where(change > 0, change, np.where(values != 0, np.abs(values), 1))
        sizes = np.where(np.abs(limits) > _ZERO_LIMIT * change, np.abs(limits), change)
        return _Part(evaluator, limits, np.array([[sign] for _, sign in given]) / sizes)

    def at(self, point: Vector) -> Position:
        excess, normals = [np.zeros(0)], [np.zeros((0, len(point)))]
        for evaluator, limits, weights in self.parts:
            values, jacobian = evaluator(point)
            excess += list(weights * (values - limits))
            normals += list(weights[:, :, None] * jacobian)
        return Position(point, np.concatenate(excess), np.concatenate(normals))

    def violation(self, position: Position) -> float:
        return float(self._misses(position, self._equal).max(initial=0))

    @staticmethod
    def _misses(position: Position, equal: np.ndarray) -> Rows:
        return np.where(equal, np.abs(position.excess), np.maximum(position.excess, 0))

    def _contacts(self, position: Position) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The constraints, the lower bounds and the upper bounds that a point lies on."""
        point, near = position.point, 100 * self._variables.epsilon
        touching = self._equal | (position.excess >= -self.tolerance)
        low, high = point - self._variables.lower <= near, self._variables.upper - point <= near
        return touching, low, high

    def tangent_part(self, position: Position, vector: Vector) -> Vector:
        """What is left of a vector along every constraint and bound that the point lies on."""
        touching, low, high = self._contacts(position)
        normals, vector = position.normals[touching] * ~(low | high), vector * ~(low | high)
        return vector - normals.T @ np.linalg.lstsq(normals.T, vector)[0]

    def downhill(self, position: Position, gradient: Vector) -> tuple[Vector, Rows, ActiveSet]:
        """The steepest feasible descent, its Lagrange multipliers, and what blocks the rest."""
        touching, low, high = self._contacts(position)
        lower, upper = np.where(low, 0, -np.inf), np.where(high, 0, np.inf)
        normals, multipliers = position.normals[touching], np.zeros(len(touching))
        room = np.zeros(len(normals))
        solution = _nearest(-gradient, normals, room, self._equal[touching], lower, upper)
        direction, multipliers[touching] = solution or (np.zeros_like(gradient), room)
        unbounded = -gradient - multipliers @ position.normals
        pressed = (unbounded < lower) | (unbounded > upper)
        return direction, multipliers, ActiveSet(multipliers > 0, pressed)

    def _step(
        self, position: Position, wish: Vector, active: ActiveSet, share: float = 1.0
    ) -> Vector | None:
        """The point nearest to a wish that mends this share of each linearised violation."""
        point, equal = position.point, self._equal | active.rows
        lower = np.where(active.entries, point, self._variables.lower)
        upper = np.where(active.entries, point, self._variables.upper)
        room = -position.excess * np.where(equal | (position.excess > 0), share, 1)
        solution = _nearest(wish, position.normals, room, equal, lower - point, upper - point)
        return None if solution is None else np.clip(point + solution[0], lower, upper)

    def _restore(self, position: Position, active: ActiveSet, patience: int) -> Position:
        """Damped Newton steps of least length, for as long as they lessen the violation."""
        equal, still = self._equal | active.rows, np.zeros_like(position.point)
        enough = max(_RESTORED * self.tolerance, 4 * self._variables.epsilon)
        for _ in range(5 * patience):
            misses = self._misses(position, equal)
            if misses.max(initial=0) <= enough:
                break
            # Within the tolerance a step that does not help has met the function's own noise.
            for share in 0.5 ** np.arange(patience if misses.max() > self.tolerance else 1):
                point = self._step(position, still, active, share)
                if point is None:
                    continue
                with contextlib.suppress(FailedDesign):
                    trial = self.at(point)
                    left = np.linalg.norm(self._misses(trial, equal))
                    if left <= (1 - share / 4) * np.linalg.norm(misses):
                        position = trial
                        break
            else:
                break
        return position

    def enter(self, position: Position) -> Position:
        """A feasible point near one that is not, or else the least violation that was found."""
        nothing = ActiveSet(np.zeros_like(self._equal), np.zeros(len(position.point), bool))
        found = self._restore(position, nothing, patience=20)
        if self.violation(found) > self.tolerance:
            # Symmetry can leave a constraint with no slope to follow.
            nudge = np.random.default_rng(0).uniform(-0.1, 0.1, len(found.point))
            point = np.clip(found.point + nudge, self._variables.lower, self._variables.upper)
            with contextlib.suppress(FailedDesign):
                again = self._restore(self.at(point), nothing, patience=20)
                return min(found, again, key=self.violation)
        return found

    def move(self, position: Position, wish: Vector, active: ActiveSet) -> Position:
        """Follow a wished step as far as the constraints let it, staying on the active ones."""
        point = self._step(position, wish, active)
        if point is None:
            point = self._step(position, wish, active, share=0.0)
        moved = None if point is None else self._restore(self.at(point), active, patience=2)
        if moved is None or self.violation(moved) > self.tolerance:
            raise FailedDesign("The step could not be brought back onto the constraints.")
        return moved
