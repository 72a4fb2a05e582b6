"""The bifurcations that only orbits have, as tests for continuation, and the names of all."""

from ssmjax.continuation import UNKNOWN, Event, EventTest, Point
from ssmjax.numerics import Flag, Real, Whole, select

PERIOD_DOUBLING, TORUS = Event.OWN + 0, Event.OWN + 1
KINDS = {
    Event.FOLD: "fold",
    Event.BRANCH_POINT: "branch_point",
    PERIOD_DOUBLING: "period_doubling",
    TORUS: "torus",
}


def _both_known(left: Point, right: Point) -> Flag:
    return (left.unstable != UNKNOWN) & (right.unstable != UNKNOWN)


class PeriodDoubling(EventTest):
    """A multiplier passes -1. An orbit's `signal` is the sign of `det(monodromy + 1)`."""

    needs_stability = True

    def value(self, point: Point, left: Point, right: Point) -> Real:
        return point.signal

    def lies_between(self, left: Point, right: Point, others: Whole) -> Flag:
        return super().lies_between(left, right, others) & _both_known(left, right)


class Torus(EventTest):
    """A complex pair of multipliers crosses the unit circle, which only their count shows."""

    needs_stability = True

    def value(self, point: Point, left: Point, right: Point) -> Real:
        return select(2 * point.unstable > left.unstable + right.unstable, 1, -1)

    def lies_between(self, left: Point, right: Point, others: Whole) -> Flag:
        squared = (right.unstable - left.unstable) ** 2  # The number of multipliers that crossed.
        return _both_known(left, right) & (squared >= 4) & (squared > others**2)
