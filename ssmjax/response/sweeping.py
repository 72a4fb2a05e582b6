"""Which of a branch's orbits a slow sweep is on. It reads the branch's points, and solves nothing.

A chord joins two neighbouring points. A run is a row of stable chords that go the same way, and a
sweep stays on its run for as long as that reaches.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ssmjax.continuation import Vector
from ssmjax.numerics import AnyArray, Flag, Flow, Real, Whole, select
from ssmjax.response.methods.equations import RMS, UNKNOWNS

_NO_RUN = np.int32(-1)


class _Position(NamedTuple):
    run: Whole  # `_NO_RUN` before the first orbit, and after one that had no stable successor.
    z: Vector  # The orbit at the end of the last run that was left, or NaN.
    value: Real  # From where the next run is sought.
    searching: Flag = np.True_
    leapt: Flag = np.False_  # Over a stretch with no stable orbit, on the way to this value.


class Visits(NamedTuple):
    """For each value: the sweep's chord, whether it has one, and whether it came over a gap."""

    chord: Int[AnyArray, "*values"]
    found: Bool[AnyArray, "*values"]
    leapt: Bool[AnyArray, "*values"]


def swept_chords(
    flow: Flow,
    ends: Float[AnyArray, "2 chords z"],
    stable: Bool[AnyArray, " chords"],
    swept: int,
    values: Float[AnyArray, " values"],
) -> Visits:
    """Sweep through the values in turn. `ends` has the two points of each chord."""
    xp, (first, second) = flow.xp, ends[:, :, swept]
    low, high = xp.minimum(first, second), xp.maximum(first, second)
    heading = xp.where(stable, xp.sign(second - first), np.nan)
    runs = xp.cumsum(xp.diff(heading, prepend=heading[:1]) != 0, dtype=np.int32)

    def between(value: AnyArray) -> Float[AnyArray, "chords z"]:
        part = (value - first) / xp.where(high > low, second - first, 1)
        return ends[0] + part[:, None] * (ends[1] - ends[0])

    def holding(run: Whole, value: Real) -> Bool[AnyArray, " chords"]:
        return stable & (runs == run) & (low <= value) & (value <= high)

    def jump(old: _Position, value: Real) -> _Position:
        """Leave the run at its end, for the nearest of the stable orbits that come soonest."""
        on_run, own = old.run != _NO_RUN, stable & (runs == old.run)
        below = select(on_run, value < xp.where(own, low, np.inf).min(), value < old.value)
        # With this sign the sweep rises.
        sign = select(below, -1, 1) * xp.ones_like(value)
        reaches = sign * ends[:, :, swept]
        last = xp.where(own[None], reaches, -np.inf).argmax()
        z = select(on_run, ends.reshape(-1, ends.shape[2])[last], old.z)
        here = sign * select(on_run, z[swept], select(xp.isnan(old.value), value, old.value))
        goal, far, entry = sign * value, reaches.max(0), xp.maximum(reaches.min(0), here)
        ahead = stable & (entry <= goal) & ((far > here) | (far >= goal))
        ahead &= entry == xp.where(ahead, entry, np.inf).min()
        met = between(sign * entry)
        distance = xp.linalg.norm((met - z[None])[:, UNKNOWNS:], axis=1)
        best = xp.where(ahead, select(xp.isnan(z[RMS]), met[:, RMS], distance), np.inf).argmin()
        run = select(ahead[best], runs[best], _NO_RUN)
        searching = ahead[best] & ~holding(run, value).any()
        leapt = old.leapt | (on_run & ahead[best] & (entry[best] > here))
        return _Position(run, z, sign * here, searching=searching, leapt=leapt)

    def arrive(old: _Position, value: Real) -> tuple[_Position, Visits]:
        searching = ~holding(old.run, value).any() & ~xp.isnan(value)
        old = old._replace(searching=searching, leapt=np.False_)
        new = flow.repeat_while(lambda x: x.searching, lambda x: jump(x, value), old)
        chords = holding(new.run, value)
        return new, Visits(xp.argmax(chords), xp.any(chords), xp.asarray(new.leapt))

    nowhere = np.full(ends.shape[2], np.nan, ends.dtype)
    return flow.scan(arrive, _Position(_NO_RUN, nowhere, nowhere[0]), values)
