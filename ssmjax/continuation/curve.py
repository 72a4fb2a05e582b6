"""A curve is the zeros of a function of n + 1 unknowns, `z`, with its events.

This file says what continuation asks of a curve, and what it is told. The arrays are NumPy's or
JAX's, as the curve's `Flow` has them.
"""

import abc
import enum
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float, Int

from ssmjax.numerics import AnyArray, Flag, Flow, Real, Whole

Vector: TypeAlias = Float[AnyArray, " z"]

UNKNOWN = -1  # In place of a count of unstable directions.
NO_COORDINATE = np.int32(-1)


class Status:
    """How a walk ended, from the best to the worst. Up to `STRAYED` nothing in range was lost."""

    RUNNING, SKIPPED, CLOSED, ENDED, STRAYED, CROWDED = np.arange(6, dtype=np.int32)
    NO_START, STALLED, ESCAPED, TOO_LONG, UNRESOLVED, INTERRUPTED = np.arange(6, 12, dtype=np.int32)


class Event(enum.IntEnum):
    """What can be located on any curve. A curve's own events are numbered from `OWN` on."""

    NONE = 0
    LEFT = 1  # The left one of the two points between which the search is made.
    CROSSING = 2  # A coordinate takes a given value.
    FOLD = 3  # A coordinate turns, or some other measure of the point.
    BRANCH_POINT = 4
    OWN = 5


class Effort:
    """The most iterations for the corrector."""

    LOOK = np.int32(1)  # Only the tangent and the orientation at the guess are wanted.
    STEP = np.int32(8)
    PATIENT = np.int32(40)  # Go on even while the iterations grow.


class Request(NamedTuple):
    """Asks for the point of the curve on one plane. A plain curve needs only the first three."""

    guess: Vector
    normal: Vector  # Of the plane through the guess. The tangent comes back on its side.
    effort: Whole = Effort.PATIENT
    held: Whole = NO_COORDINATE  # A spare coordinate of `z`, which keeps its guessed value.
    steps: Whole = np.int32(0)  # The resolution to begin with, if the function is discretised.
    stability: Flag = np.True_  # Whether to count the unstable directions.
    rough: Flag = np.False_  # Whether the point only shows the way, and so needs less accuracy.


class Point(NamedTuple):
    """One point of a curve, or several along a leading axis."""

    z: Float[AnyArray, "*points z"]
    tangent: Float[AnyArray, "*points z"]
    steps: Int[AnyArray, "*points"]
    error: Float[AnyArray, "*points"]  # Estimated, and relative.
    unstable: Int[AnyArray, "*points"]  # The number of unstable directions.
    orientation: Float[AnyArray, "*points"]  # A sign that changes at a branch point.
    signal: Float[AnyArray, "*points"]  # A number that the curve keeps for its own event tests.

    @classmethod
    def plain(cls, z: Vector, tangent: Vector) -> "Point":
        """A point of which nothing more is known."""
        zero, none = np.zeros(1, z.dtype)[0], np.zeros(1, np.int32)[0]
        return cls(
            z, tangent, none, error=zero, unstable=none + UNKNOWN, orientation=zero, signal=zero
        )


class Solution(NamedTuple):
    """The answer to a request."""

    point: Point
    converged: Flag
    resolved: Flag = np.True_  # Whether the error is acceptable.
    next_steps: Whole = np.int32(0)
    details: AnyArray = np.zeros(0, np.float32)  # Whatever else the curve wants to keep.


class Course(NamedTuple):
    """What is swept, how far, and how finely.

    A curve that leaves `bounds` is followed on, since it may come back. The walk is over at `far`,
    or already at `near` on the side that it is heading for, once it has met the `mark`.
    """

    swept: Whole
    bounds: Float[AnyArray, "2"]
    near: Float[AnyArray, "2"]
    far: Float[AnyArray, "2"]
    heading: Whole  # 0 towards the lower bound and 1 towards the upper.
    span: Real  # The change of the swept coordinate that counts as unit length.
    max_step: Real
    max_points: Whole
    accuracy: Real
    stability: Flag  # If not, the points before the last only show the way, as those outside do.
    mark: Vector  # A point on the bound ahead. NaN stands for any.
    goal: Float[AnyArray, "2 z"]  # A point and its tangent at which to stop. NaN is the first.


class EventTest(abc.ABC):
    """One of a curve's own events. Its methods take one point, or several along a leading axis."""

    needs_stability = False

    @abc.abstractmethod
    def value(self, point: Point, left: Point, right: Point) -> Real:
        """A number that changes sign at the event, which is sought between `left` and `right`."""

    def lies_between(self, left: Point, right: Point, others: Whole) -> Flag:
        """Whether it lies between each two neighbours, where this many other events do."""
        return (self.value(left, left, right) > 0) != (self.value(right, left, right) > 0)


class Curve(abc.ABC):
    """A subclass has to give only `solve`. The other methods tune the walk along it.

    Attributes:
        sizes: The lengths of `z` to try, in order. A longer one is a shorter one with zeros added.
        accuracy: The relative error that its points may have.
        events: Its own events, of which the first has the number `Event.OWN`.
        has_corners: Whether the tangent may jump.
        leaps: Whether to leap across a sudden veer, to where the curve resumes its direction.
    """

    events: tuple[EventTest, ...] = ()
    has_corners = False
    leaps = False

    def __init__(self, flow: Flow, sizes: list[int], dtype: np.dtype, accuracy: float):
        self.flow, self.sizes, self.dtype, self.accuracy = flow, sizes, dtype, accuracy

    @abc.abstractmethod
    def solve(self, request: Request) -> Solution:
        """The point of the curve on the request's plane."""

    def unsolved(self, point: Point) -> Solution:
        """A placeholder, with `details` of the shape that `solve` gives."""
        return Solution(point, converged=np.False_)

    def identify(self, event: Whole, solution: Solution) -> Whole:
        """What an event proves to be, once it is located."""
        return event

    def metric(self, z: Vector, other: Vector) -> Vector:
        """Weights that take the units out of the chord between two points."""
        return np.ones(len(z), z.dtype)

    def weights(self, course: Course, z: Vector, floor: Real, outside: Flag) -> Vector:
        """Weights in which a step from `z` has its length."""
        return self.metric(z, z) / course.span

    def floor(self, course: Course, floor: Real, old: Point, new: Point, first: Flag) -> Real:
        """The next value of the one number that `weights` remembers of the walk."""
        return floor

    def longest_step(self, course: Course, z: Vector, tangent: Vector) -> Real:
        """How far it is safe to go without passing something unseen."""
        return np.inf

    def is_spent(self, course: Course, point: Point, outside: Flag) -> Flag:
        """Whether nothing is to be gained by going on."""
        return np.False_

    def is_wild(self, solution: Solution) -> Flag:
        """Whether this point is of a kind that a walk should not creep through for long."""
        return np.False_

    def plan(
        self,
        swept: int,
        bounds: Sequence[Real] | AnyArray,
        *,
        span: Real,
        max_step: float,
        max_points: int,
        stability: Flag = np.True_,
    ) -> Course:
        """A course that ends at its bounds."""
        xp, nowhere = self.flow.xp, np.full((2, self.sizes[0]), np.nan, self.dtype)
        ends = xp.sort(xp.asarray(bounds, self.dtype))
        span, longest, accuracy = xp.asarray([span, max_step, self.accuracy], self.dtype)
        return Course(
            swept=np.int32(swept),
            bounds=ends,
            near=ends,
            far=ends,
            heading=np.int32(1),
            span=span,
            max_step=longest,
            max_points=np.int32(max_points),
            accuracy=accuracy,
            stability=xp.asarray(stability)[()],
            mark=nowhere[0],
            goal=nowhere,
        )


T = TypeVar("T", Point, Request)


def pad(vectors: Float[AnyArray, "*rows z"], size: int) -> Float[AnyArray, "*rows size"]:
    """Append zeros along the last axis."""
    if vectors.shape[-1] >= size:
        return vectors
    return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, size - vectors.shape[-1])])


def grow(item: T, size: int) -> T:
    """Pad the two vectors that a point or a request begins with."""
    return type(item)(pad(item[0], size), pad(item[1], size), *item[2:])


def hermite(ends: Sequence[AnyArray], slopes: Sequence[AnyArray], s: Real) -> AnyArray:
    """The cubic with these two values and slopes at s = 0 and s = 1."""
    rest = 1 - s
    curved = (s * rest * rest) * slopes[0] - (s * s * rest) * slopes[1]
    return ends[0] + (s * s * (3 - 2 * s)) * (ends[1] - ends[0]) + curved
