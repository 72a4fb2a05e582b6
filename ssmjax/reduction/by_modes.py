"""The search among modes: start from the curvature, add those to blame, and drop the idle."""

from collections.abc import Iterator

import numpy as np

from ssmjax.errors import InputError
from ssmjax.reduction.reduction import Change
from ssmjax.reduction.trial import Task, Trial
from ssmjax.reduction.whole import Columns, Whole
from ssmjax.selection import grown

LINEAR = "carry the linear response"
# Above this an estimate only says that the error is large, and cannot rank two models.
MEANINGFUL = 0.3
_MOST_AT_ONCE = 4

Step = tuple[Trial, str]


def _bent(whole: Whole, linear: tuple[int, ...], cap: int) -> tuple[set[int], Columns]:
    """The modes and vectors after one round of curvature, in a unit of time of the masters' own."""
    indices, vectors = set(linear), whole.modes[:, :0]
    try:
        selection, _ = grown(
            whole.system.but(force=whole.system.force.with_viscosity(None)),
            whole.basis,
            tuple(sorted(linear)),
            cap,
            sparse=not whole.complete,
            time_scale=1 / whole.frequencies[list(linear)].max(),
            drop_damping_coupling=True,
        )
    except InputError:  # A force with no second derivative has no curvature, and needs none here.
        return indices, vectors
    ritz = np.array(selection.modes) >= whole.basis.exact
    indices = set(np.array(selection.modes)[~ritz].tolist())
    return indices, np.asarray(selection.shapes)[:, ritz] if ritz.any() else vectors


def _with_directions(trial: Trial, places: list[int]) -> tuple[set[int], Columns]:
    """The trial's modes and vectors, and these omitted directions."""
    assert trial.audit is not None
    space = trial.audit.space
    modes = [space.modes[place] for place in places if place < len(space.modes)]
    columns = [space.kept + place for place in places if place >= len(space.modes)]
    indices = {*trial.indices, *trial.task.whole.with_twins(modes)}
    return indices, np.hstack([trial.vectors, space.shapes[:, columns]])


def mended(trial: Trial) -> Step | None:
    """With the directions that its audit calls for, or None if there is no room for any."""
    task, audit, places = trial.task, trial.audit, list[int]()
    if audit is None:
        return None

    def fits(more: list[int]) -> bool:
        indices, vectors = _with_directions(trial, more)
        return len(indices) + vectors.shape[1] <= task.cap

    if trial.error <= task.target:
        for place in trial.unsettling:
            places += [place] * fits([*places, place])
        reason = "would make a stable orbit unstable, or the reverse"
    else:
        # With every mode at hand, the summary vectors' own modes get their turn later.
        choices = len(audit.space.modes) if task.only_modes else len(audit.blame())
        while len(places) < min(_MOST_AT_ONCE, choices) and (
            not places or audit.remaining(places) > task.target
        ):
            place = int(np.argmax(audit.blame(places)[:choices]))
            if place in places or not fits([*places, place]):
                break
            places.append(place)
        reason = "most to blame for the error" + " on a side branch" * bool(trial.sides.curves)
    return (Trial(task, *_with_directions(trial, places)), reason) if places else None


class ByModes:
    """On the sparse path, Ritz vectors stand in for the high modes."""

    # So many models in a row may fail to lower the error. A large error hardly moves at first.
    patience = 5

    def __init__(self, task: Task, linear: tuple[int, ...]):
        self.needed = set[int]()
        cap = max(len(linear), min(task.cap, len(linear) + _MOST_AT_ONCE))
        self.first = trial = Trial(task, *_bent(task.whole, linear, cap))
        curved, error = tuple(m for m in trial.model.modes if m not in linear), trial.error
        self.story = [Change(linear, (), LINEAR, len(linear), None if curved else error)]
        if curved:
            reason = "the SSM bends most along them"
            self.story.append(Change(curved, (), reason, trial.model.size, error))

    def after(self, trial: Trial) -> Step | None:
        step = mended(trial)
        if step is not None and trial.unsettling:
            self.needed |= set(step[0].indices) - set(trial.indices)
        if step is None and trial.error < MEANINGFUL:
            # At the cap, a mode that does nothing may make room for one that does.
            smaller = self._pruned(trial, 1.05 * trial.error)
            return None if smaller is None else (smaller, "makes room")
        return step

    def finishing(self, trial: Trial) -> Iterator[Step]:
        while (found := self._pruned(trial, trial.task.target)) is not None:
            yield (trial := found), "not needed"

    def _pruned(self, trial: Trial, target: float) -> Trial | None:
        """A smaller trial that still meets the target. Modes that prove to be needed are noted."""
        assert trial.audit is not None
        count, expected = len(trial.indices), trial.audit.errors_without()
        for place in np.argsort(expected):
            # The prediction is rough, so a near miss is still worth a solve.
            if not expected[place] <= 1.5 * target:
                break
            gone = trial.task.whole.with_twins(trial.indices[place : place + 1])
            indices = set(trial.indices) - gone
            if trial.model.modes[place] in self.needed or not indices:
                continue
            vectors = trial.vectors if place < count else np.delete(trial.vectors, place - count, 1)
            smaller = Trial(trial.task, indices, vectors)
            if smaller.error <= target and not smaller.unsettling:
                return smaller
            self.needed |= gone
        return None
