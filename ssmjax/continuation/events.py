"""The folds and bifurcations of a curve, located and put among its points."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from ssmjax.continuation.curve import UNKNOWN, Curve, Flag, Point
from ssmjax.continuation.follow import in_order
from ssmjax.continuation.locate import Event, Target, locate
from ssmjax.numerics import Flow, either, select, take

MAX_TRACED_EVENTS = 16

Labels = Int[Any, " points"]


def _suspects(flow: Flow, points: Point, piece: Labels, swept: int) -> Bool[Any, "pairs 4"]:
    """For each pair of neighbours and each kind of event, whether one lies between."""
    xp, values = flow.xp, points.z[:-1, swept]
    joined = (piece[:-1] == piece[1:]) & (piece[1:] >= 0)
    known = (points.unstable[:-1] != UNKNOWN) & (points.unstable[1:] != UNKNOWN)

    def changes(values: Any) -> Any:
        return (values[:-1] > 0) != (values[1:] > 0)

    branching = changes(points.orientation)
    # The side branch of a pitchfork turns as it passes through, and that is no fold. Nor is what
    # rounding makes of so flat a curve just beside it.
    forks, real = flow.positions(branching & joined, MAX_TRACED_EVENTS)
    beside = abs(values[:, None] - values[forks][None]) <= 1e-6 * abs(values)[:, None]
    beside &= real[None] & (abs(xp.arange(len(values))[:, None] - forks[None]) < 40)
    fold = changes(points.tangent[:, swept]) & ~branching & ~beside.any(1)
    doubling = changes(points.flip) & known
    crossed = xp.abs(xp.diff(points.unstable))
    torus = known & (crossed >= 2) & (crossed > xp.sum(xp.stack([fold, doubling, branching]), 0))
    return xp.stack([fold, doubling, torus, branching], 1) & joined[:, None]


def with_events(
    curve: Curve,
    points: Point,
    piece: Labels,
    held: int,
    swept: int,
    only_folds: bool,
) -> tuple[Point, Labels, Labels, Flag]:
    """The points, their pieces and their events once those are among them; and whether all are."""
    flow, xp = curve.flow, curve.flow.xp
    suspects = (
        _suspects(flow, points, piece, swept) & (np.arange(4) < (1 if only_folds else 4))[None]
    )
    places, real = flow.positions(suspects.ravel(), MAX_TRACED_EVENTS)
    lefts, events = places // 4, xp.where(real, places % 4 + 1, Event.NONE).astype(np.int32)
    plain = xp.zeros(len(piece), np.int32)
    if not len(places):
        return points, piece, plain, np.True_

    def find(item: tuple) -> tuple:
        place, event = item
        left, right = take(points, place), take(points, place + 1)
        stability = (event == Event.PERIOD_DOUBLING) | (event == Event.TORUS)
        solution, position = locate(curve, Target(event, swept), left, right, held, stability)
        # What happens at a corner is as well located as the corner itself.
        located = solution.converged | (curve.has_corners & (event != Event.NONE))
        point = solution.point._replace(
            unstable=xp.maximum(left.unstable, right.unstable),
            # At a branch point the tangent is not unique, so take that of the chord.
            tangent=select(event == Event.BRANCH_POINT, right.z - left.z, solution.point.tangent),
        )
        # Symmetry can make two real multipliers cross at once, which counts like a complex pair.
        pair = either(
            event == Event.TORUS, lambda: curve.real_crossings(solution), lambda: np.zeros(2, bool)
        )
        event = xp.where(
            pair[0], Event.BRANCH_POINT, xp.where(pair[1], Event.PERIOD_DOUBLING, event)
        )
        return point, event.astype(np.int32), position, located

    found, events, offsets, located = flow.map(find, (lefts, events))
    keys = xp.where(piece >= 0, xp.arange(len(piece)), np.inf)
    keys = xp.concatenate([keys, xp.where(located, lefts + xp.clip(offsets, 0.01, 0.99), np.inf)])
    added = found, xp.where(located, piece[lefts], -1), events * located
    merged = jax.tree.map(lambda *parts: xp.concatenate(parts), (points, piece, plain), added)
    points, piece, events = in_order(flow, keys, merged, len(keys) if flow.grows else len(piece))
    whole = (located.sum() == suspects.sum()) & (xp.isfinite(keys).sum() <= len(piece))
    return points, piece, events, whole
