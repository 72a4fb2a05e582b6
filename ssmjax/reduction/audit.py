"""What the perturbations of a response's checkpoints say about each omitted direction."""

import functools
import itertools

import numpy as np
from jaxtyping import Float

from ssmjax.modal import ReducedModel
from ssmjax.reduction.checkpoints import Checkpoint, Curve, of_orbit
from ssmjax.reduction.perturbation import Linearised, Perturbation
from ssmjax.reduction.stability import unsettling
from ssmjax.reduction.surroundings import Surroundings, surroundings
from ssmjax.reduction.whole import Columns, Whole
from ssmjax.system import Forcing

# Within this relative distance of a fold, the error is that of the fold's position.
FOLD_ZONE = 0.01


class Audit:
    """The errors along some curves. An omitted direction goes by its place after the kept ones."""

    def __init__(self, whole: Whole, model: ReducedModel, forcing: Forcing, curves: list[Curve]):
        self._given = [checkpoint for curve in curves for checkpoint in curve.checkpoints]
        self._around = functools.partial(surroundings, whole, model, forcing, self._given)
        self.space = self._around()
        # A viscous stress leaves no mode so lightly damped that its instability is narrow.
        self._stride = 1 if model.force.viscosity is None or len(self._given) < 30 else 3
        self.checkpoints: list[Checkpoint] = []
        self.errors, self.stress_error = np.zeros(0), 0.0
        omitted = len(self.space.mass) - self.space.kept
        self._shares = np.zeros((0, omitted, omitted))
        self._moments = np.zeros_like(self.space.mass)
        for curve in curves:
            self._add(curve)

    def _add(self, curve: Curve) -> None:
        checkpoints = [checkpoint for checkpoint in self._spare_folds(curve) if checkpoint.rms > 0]
        errors, grams = (
            np.zeros(len(checkpoints)),
            np.zeros((len(checkpoints), *self._shares.shape[1:])),
        )
        resonances = []
        # A perturbation holds large factors, so only what is asked of it later is kept.
        for place, checkpoint in enumerate(checkpoints):
            found = Perturbation(self.space, checkpoint)
            shares = found.shares()
            errors[place], grams[place] = found.error, shares @ shares.T
            self.stress_error = max(self.stress_error, found.stress_error)
            resonances.append(found.resonances())
            motion = np.nan_to_num(found.correction[0]) + np.pad(
                found.q, ((0, 0), (0, len(shares)))
            )
            self._moments += (
                motion.T @ motion / (found.samples * (checkpoint.rms * checkpoint.rate) ** 2)
            )
        # An omitted mode may come into tune between two checkpoints. Its peak counts too.
        for first, second in itertools.pairwise(range(len(checkpoints)) if curve.branch else ()):
            if checkpoints[first].place is None or checkpoints[second].place is None:
                continue
            count = min(resonances[first].shape[1], resonances[second].shape[1])
            before, after = (resonances[i][:, 1:count] for i in (first, second))
            peaks = np.where(before[0] * after[0] < 0, np.maximum(before[1], after[1]), 0)
            peaks = peaks.max(axis=0)[: len(self.space.modes)]
            if peaks.max(initial=0) > errors[first]:
                errors[first] = np.linalg.norm(peaks)
                grams[first][np.diag_indices(len(peaks))] += peaks**2
        self.checkpoints += checkpoints
        self.errors, self._shares = np.append(self.errors, errors), np.vstack([self._shares, grams])

    def _spare_folds(self, curve: Curve) -> list[Checkpoint]:
        """Replace the orbits beside each fold by those at the edge of its zone."""
        branch, folds = curve.branch, [c for c in curve.checkpoints if c.fold is not None]
        if branch is None or not folds:
            return curve.checkpoints
        values, piece = np.asarray(getattr(branch, branch.swept)), np.asarray(branch.piece)
        spared, edges, turns = set(), [], np.array([fold.place for fold in folds])
        for fold in folds:
            # The true fold lies elsewhere, and its zone may not cover all of this one's.
            zone = max(FOLD_ZONE - Perturbation(self.space, fold).error, FOLD_ZONE / 3)
            near = (np.abs(values / values[fold.place] - 1) < zone) & (piece == piece[fold.place])
            runs = np.cumsum(~near)
            spared |= set(np.flatnonzero(near & (runs == runs[fold.place])).tolist())
            edges += [values[fold.place] * (1 + side * zone) for side in (-1, 1)]
        checkpoints = [c for c in curve.checkpoints if c.fold is not None or c.place not in spared]
        for edge in edges:
            if np.abs(edge / values[turns] - 1).min() > FOLD_ZONE / 4:
                found = (of_orbit(orbit) for orbit in branch.orbits_at(edge) if orbit.converged)
                checkpoints += [c for c in found if c.stable or not curve.only_stable]
        return checkpoints

    @property
    def error(self) -> float:
        return float(self.errors.max(initial=0))

    def remaining(self, added: list[int]) -> float:
        """The error that is expected once these omitted directions are kept too."""
        left = np.isin(np.arange(self._shares.shape[1]), added, invert=True).astype(float)
        return float(np.sqrt((self._shares @ left @ left).max(initial=0)))

    def blame(self, added: list[int] | None = None) -> Float[np.ndarray, " omitted"]:
        """The largest error that each omitted direction causes by itself."""
        blame = np.sqrt(np.diagonal(self._shares, axis1=1, axis2=2).max(axis=0, initial=0))
        blame[added or []] = 0
        return blame

    def principal(self, modes: int, most: int, least: float) -> Columns:
        """Beside the first kept modes, the directions with most of the corrected orbits' energy.

        There are at `most` so many, and each has at `least` this part of the energy's root.
        """
        roots = np.sqrt(self.space.stiffness.diagonal()[modes:])
        energies, mixing = np.linalg.eigh(self._moments[modes:, modes:] * np.outer(roots, roots))
        mixing = mixing[:, energies > least**2 * len(self.checkpoints)][:, ::-1][:, :most]
        return self.space.shapes[:, modes:] / roots @ mixing

    def errors_without(self) -> Float[np.ndarray, " m"]:
        """The error to expect if each kept mode were dropped, from the most telling orbits."""
        count = len(self.errors)
        picks = np.union1d(np.argsort(self.errors)[-4:], np.arange(0, count, 1 + count // 12))
        errors = [Perturbation(self.space, self.checkpoints[i]).errors_without() for i in picks]
        return np.max(errors, axis=0) if errors else np.full(self.space.kept, np.inf)

    def _unsettling_in(self, space: Surroundings, only_modes: bool) -> list[int]:
        choices = len(space.modes) if only_modes else len(space.mass) - space.kept
        parts = (unsettling(Linearised(space, c)) for c in self._given[:: self._stride] if choices)
        return sorted({int(part[:choices].argmax()) for part in parts if part is not None})

    def unsettling(self, only_modes: bool) -> list[int]:
        """The omitted directions that would change the stability of an orbit."""
        modes = self.space.modes

        def confirmed(place: int) -> bool:
            # Without its stretching a mode locks, and the motion seems to pump it hard.
            if place >= len(modes) or len(self.space.mass) == len(self.space.shapes):
                return True
            return place in self._unsettling_in(self._around(modes[place]), only_modes)

        return list(filter(confirmed, self._unsettling_in(self.space, only_modes)))
