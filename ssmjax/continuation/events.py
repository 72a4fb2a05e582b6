"""The folds, branch points and own events of a curve, located and put among its points."""

import jax
import numpy as np
from jaxtyping import Bool, Int

from ssmjax.continuation.curve import NO_COORDINATE, Curve, Event, Point
from ssmjax.continuation.follow import Pieces, in_order
from ssmjax.continuation.locate import Target, locate
from ssmjax.numerics import AnyArray, Flag, Real, Whole, select, take

MAX_TRACED_EVENTS = 16
# Within this part of its value and this many points of a branch point, a turn is only rounding.
_FLAT, _FLAT_POINTS = 1e-6, 40


def _suspects(curve: Curve, pieces: Pieces, swept: int) -> Bool[AnyArray, "pairs events"]:
    """For each pair of neighbours and each event from the fold on, whether one lies between."""
    xp, piece = curve.flow.xp, pieces.piece
    left, right = take(pieces.points, np.s_[:-1]), take(pieces.points, np.s_[1:])
    joined, values = (piece[:-1] == piece[1:]) & (piece[1:] >= 0), left.z[:, swept]
    branching = (left.orientation > 0) != (right.orientation > 0)
    # The side branch of a pitchfork turns as it passes through, and that is no fold. Nor is what
    # rounding makes of so flat a curve just beside it.
    forks, real = curve.flow.positions(branching & joined, MAX_TRACED_EVENTS)
    beside = abs(values[:, None] - values[forks][None]) <= _FLAT * xp.abs(values)[:, None]
    beside &= real[None] & (abs(xp.arange(len(values))[:, None] - forks[None]) < _FLAT_POINTS)
    turning = (left.tangent[:, swept] > 0) != (right.tangent[:, swept] > 0)
    found = [turning & ~branching & ~beside.any(1), branching]
    for test in curve.events:
        found.append(test.lies_between(left, right, xp.stack(found).sum(0)))
    return xp.stack(found, 1) & joined[:, None]


def with_events(
    curve: Curve, pieces: Pieces, swept: int, held: Whole = NO_COORDINATE, only_folds: bool = False
) -> tuple[Pieces, Int[AnyArray, " points"]]:
    """The pieces with their events among the points, and the event at each point.

    They are `whole` if every event was located and has its place.
    """
    flow, xp, points, piece = curve.flow, curve.flow.xp, pieces.points, pieces.piece
    suspects = _suspects(curve, pieces, swept)[:, : 1 if only_folds else None]
    places, real = flow.positions(suspects.ravel(), MAX_TRACED_EVENTS)
    lefts, columns = xp.divmod(places, suspects.shape[1])
    events = xp.where(real, Event.FOLD + columns, Event.NONE).astype(np.int32)
    plain = xp.zeros(len(piece), np.int32)
    if not len(places):
        return pieces._replace(whole=np.True_), plain
    needs_stability = [False] * Event.OWN + [test.needs_stability for test in curve.events]

    def find(item: tuple[Whole, Whole]) -> tuple[Point, Whole, Real, Flag]:
        place, event = item
        left, right = take(points, place), take(points, place + 1)
        stability = xp.asarray(needs_stability)[event]
        solution, position = locate(curve, Target(event, swept), left, right, held, stability)
        # What happens at a corner is as well located as the corner itself.
        located = solution.converged | (curve.has_corners & (event != Event.NONE))
        point = solution.point._replace(
            unstable=xp.maximum(left.unstable, right.unstable),
            # At a branch point the tangent is not unique, so take that of the chord.
            tangent=select(event == Event.BRANCH_POINT, right.z - left.z, solution.point.tangent),
        )
        return point, xp.int32(curve.identify(event, solution)), position, located

    found, events, offsets, located = flow.map(find, (lefts, events))
    keys = xp.where(piece >= 0, xp.arange(len(piece)), np.inf)
    keys = xp.concatenate([keys, xp.where(located, lefts + xp.clip(offsets, 0.01, 0.99), np.inf)])
    added = found, xp.where(located, piece[lefts], -1), events * located
    merged = jax.tree.map(lambda *parts: xp.concatenate(parts), (points, piece, plain), added)
    points, piece, events = in_order(flow, keys, merged, len(keys) if flow.grows else len(piece))
    whole = (located.sum() == suspects.sum()) & (xp.isfinite(keys).sum() <= len(piece))
    return Pieces(points, piece, whole), events
