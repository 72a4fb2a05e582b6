"""The branches that are born from a response, whose stable orbits are as real as its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssmjax.reduction.audit import FOLD_ZONE
from ssmjax.reduction.checkpoints import Curve, of_branch
from ssmjax.response import Bifurcation, Branch, Samples

# A cascade of period doublings has no end.
_MOST_BRANCHES, _MOST_CYCLES = 8, 4


class Sides(NamedTuple):
    curves: list[Curve]  # Their stable parts.
    missed: list[Bifurcation]  # Where a branch begins that was not followed to its end.


def _place(bifurcation: Bifurcation, swept: str) -> tuple[float, float]:
    return float(getattr(bifurcation, swept)), float(bifurcation.rms)


def _births(branch: Branch, stable_parent: bool) -> list[Bifurcation]:
    """With `stable_parent`, only those that end a stable part of the branch."""
    births = [b for b in branch.bifurcations if b.kind in ("branch_point", "period_doubling")]
    if not stable_parent:
        return births
    stable = np.pad(np.asarray(branch.stable), 1)
    values = np.asarray(getattr(branch, branch.swept))[stable[:-2] | stable[2:]]
    return [birth for birth in births if _place(birth, branch.swept)[0] in values]


def _passes(branch: Branch, birth: Bifurcation) -> bool:
    """Whether the branch meets its parent there, within one of its own steps."""
    if not len(branch):
        return False
    points = np.stack([getattr(branch, branch.swept), branch.rms], axis=1)
    steps = np.pad(np.abs(np.diff(points, axis=0)), ((1, 1), (0, 0)))
    reach = np.maximum(steps[:-1], steps[1:]) + 1e-4 * np.abs(points)
    return bool((np.abs(points - _place(birth, branch.swept)) <= reach).all(axis=1).any())


def _stable_part(branch: Branch, points: Samples, junctions: list[float]) -> Curve:
    """Beside a junction any shift of it is a large relative error, as beside a fold."""
    checkpoints = of_branch(branch, points).checkpoints
    beside = {c.place + i for c in checkpoints if c.stable and c.place is not None for i in (-1, 1)}
    stable = [c for c in checkpoints if c.stable or (c.fold and c.place in beside)]
    values = np.array([getattr(checkpoint, branch.swept) for checkpoint in stable])
    distances = np.abs(values[:, None] / np.array(junctions) - 1).min(axis=1)
    far = distances >= min(FOLD_ZONE, distances.max(initial=0))
    return Curve([c for c, keep in zip(stable, far, strict=True) if keep], branch, True)


def side_branches(main: Branch, follow: Callable[[Bifurcation], tuple[Branch, Samples]]) -> Sides:
    """Every branch born from the main one, and from the stable parts of those in turn."""
    waiting = [(birth, 1) for birth in _births(main, False)]
    junctions = [_place(birth, main.swept)[0] for birth, _ in waiting]
    followed: list[tuple[Branch, Samples]] = []
    missed = []
    while waiting:
        birth, cycles = waiting.pop(0)
        cycles *= 2 if birth.kind == "period_doubling" else 1
        if any(points.cycles == cycles and _passes(branch, birth) for branch, points in followed):
            continue
        if len(followed) == _MOST_BRANCHES or cycles > _MOST_CYCLES:
            missed.append(birth)
            continue
        branch, points = follow(birth)
        followed.append((branch, points))
        if branch.complete:
            later = _births(branch, True)
            junctions += [_place(one, main.swept)[0] for one in later]
            waiting += [(one, cycles) for one in later]
        else:
            missed.append(birth)
    curves = (_stable_part(*side, junctions) for side in followed if side[0].complete)
    return Sides([curve for curve in curves if curve.checkpoints], missed)
