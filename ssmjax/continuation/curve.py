"""What continuation asks of a curve, and what it is told.

A curve is the set of zeros of `len(z) - 2` equations along which one coordinate of `z` is held.
"""

import abc
import enum
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from ssmjax.numerics import Flow

Vector = Float[Any, " z"]  # In NumPy or in JAX, as the flow has it.
Real = Float[Any, ""]
Whole = Int[Any, ""]
Flag = Bool[Any, ""]

UNKNOWN = -1  # In place of a count of unstable directions.


class Status:
    """How a walk ended, from the best to the worst. Up to `STRAYED` nothing in range was lost."""

    RUNNING, SKIPPED, CLOSED, ENDED, STRAYED, CROWDED = np.arange(6, dtype=np.int32)
    NO_START, STALLED, ESCAPED, TOO_LONG, UNRESOLVED, INTERRUPTED = np.arange(6, 12, dtype=np.int32)


class Effort(enum.IntEnum):
    """The most iterations for the corrector."""

    LOOK = 1  # Only the tangent and the orientation at the guess are wanted.
    STEP = 8
    PATIENT = 40  # Go on even while the iterations grow.


class Request(NamedTuple):
    guess: Vector
    normal: Vector  # Of the plane through the guess. The tangent comes back on its side.
    held: Whole  # The coordinate that keeps its guessed value.
    steps: Whole  # The resolution to begin with.
    stability: Flag  # Whether to count the unstable directions.
    effort: Whole
    rough: Flag  # Whether the point only shows the way, and so needs less accuracy.


class Point(NamedTuple):
    z: Float[Any, "*points z"]
    tangent: Float[Any, "*points z"]
    steps: Int[Any, "*points"]
    error: Float[Any, "*points"]  # Estimated, and relative.
    unstable: Int[Any, "*points"]  # The number of unstable directions.
    orientation: Float[Any, "*points"]  # A sign that changes at a branch point.
    flip: Float[Any, "*points"]  # A sign that changes at a period doubling.


class Solution(NamedTuple):
    point: Point
    converged: Flag
    resolved: Flag  # Whether the error is acceptable.
    next_steps: Whole
    details: Any  # The curve's own.


class Course(NamedTuple):
    """What is swept, how far, and how finely.

    A curve that leaves `bounds` is followed on, since it may come back. The walk is over at `far`,
    or already at `near` on the side that it is heading for, once it has met the `mark`.
    """

    swept: Whole
    bounds: Float[Any, "2"]
    near: Float[Any, "2"]
    far: Float[Any, "2"]
    heading: Whole  # 0 towards the lower bound and 1 towards the upper.
    span: Real  # The change of the swept coordinate that counts as unit length.
    max_step: Real
    max_points: Whole
    accuracy: Real
    stability: Flag  # If not, the points before the last only show the way, as those outside do.
    mark: Vector  # A point on the bound ahead. NaN stands for any.
    goal: Float[Any, "2 z"]  # A point and its tangent at which to stop. NaN stands for the first.


class Curve(abc.ABC):
    """Attributes:
    sizes: The lengths of `z` to try, in order. A longer one is a shorter one with zeros added.
    has_corners: Whether the tangent may jump.
    leaps: Whether to leap across a sudden veer, to where the curve resumes its direction.
    """

    flow: Flow
    sizes: list[int]
    has_corners: bool
    leaps: bool

    @abc.abstractmethod
    def solve(self, request: Request) -> Solution:
        """The point of the curve on the request's plane."""

    @abc.abstractmethod
    def unsolved(self, point: Point) -> Solution:
        """A placeholder, in the form of a solution."""

    @abc.abstractmethod
    def metric(self, z: Vector, other: Vector) -> Vector:
        """Weights that take the units out of the chord between two points."""

    @abc.abstractmethod
    def weights(self, course: Course, z: Vector, floor: Real, outside: Flag) -> Vector:
        """Weights in which a step from `z` has its length."""

    @abc.abstractmethod
    def floor(self, course: Course, floor: Real, old: Point, new: Point, first: Flag) -> Real:
        """The next value of what `weights` remembers of the walk."""

    @abc.abstractmethod
    def longest_step(self, course: Course, z: Vector, tangent: Vector) -> Real:
        """How far it is safe to go without passing something unseen."""

    @abc.abstractmethod
    def is_spent(self, course: Course, point: Point, outside: Flag) -> Flag:
        """Whether nothing is to be gained by going on."""

    @abc.abstractmethod
    def is_wild(self, solution: Solution) -> Flag:
        """Whether this point is of a kind that a walk should not creep through for long."""

    @abc.abstractmethod
    def real_crossings(self, solution: Solution) -> Bool[Any, "2"]:
        """Whether the point is, within rounding, at a branch point, and at a period doubling."""


T = TypeVar("T", Point, Request)


def pad(vectors: Any, size: int) -> Any:
    """Append zeros along the last axis."""
    if vectors.shape[-1] >= size:
        return vectors
    return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, size - vectors.shape[-1])])


def grow(item: T, size: int) -> T:
    """Pad the two vectors that a point or a request begins with."""
    return type(item)(pad(item[0], size), pad(item[1], size), *item[2:])


def hermite(ends: Any, slopes: Any, s: Any) -> Any:
    """The cubic with these two values and slopes at s = 0 and s = 1."""
    rest = 1 - s
    curved = (s * rest * rest) * slopes[0] - (s * s * rest) * slopes[1]
    return ends[0] + (s * s * (3 - 2 * s)) * (ends[1] - ends[0]) + curved
