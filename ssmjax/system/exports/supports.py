"""Telling supports from structure in exported matrices, whatever the convention and the units."""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

Rows = Bool[np.ndarray, " n"]
Sparse: TypeAlias = scipy.sparse.csr_array

MARKED = "fixed by 1e36 on the diagonal"
EMPTY = "empty in every matrix"
CLEARED = "cleared in the stiffness, on one side of the diagonal"
UNIT = "uncoupled unit rows, as supports are written"
ALONE = "uncoupled and massless, as supports are written"
PENALTY = "fixed by a penalty on the diagonal"
MULTIPLIERS = "Lagrange multipliers"

# Abaqus's 1e36, with room for rounding it.
_MARK = 0.999e36
# A spring stays unless it is this many times as stiff as any ordinary row, and its squared
# frequency this many times a typical one.
_HUGE = 1e12
# A row is all but held when its diagonal is this many times what its couplings suggest.
_LARGE = 1e7
# In modal coordinates, rigid-body modes leave a block of rounding errors. Elastic modes may stand
# this far above it, and are no penalties.
_ABOVE_NOISE = 1e22
# One penalty on both diagonals is this many times the rest in at least one of them.
_SHARED = 1e6
# A coupled row is held if both its mass and its stiffness are this many times any ordinary row's.
_STIFF_AND_HEAVY = 1e3
# A penalty is chosen as a power of ten times one digit, which it meets to this much rounding.
_ROUND = 1e-9


def _chosen(entries: scipy.sparse.coo_array, keep: np.ndarray) -> scipy.sparse.coo_array:
    places = entries.row[keep], entries.col[keep]
    return scipy.sparse.coo_array((entries.data[keep], places), entries.shape)


class Couplings(NamedTuple):
    """A matrix's diagonal, and the nonzero entries beside it."""

    diagonal: Float[np.ndarray, " n"]
    beside: scipy.sparse.coo_array

    @classmethod
    def of(cls, matrix: Sparse) -> "Couplings":
        entries = matrix.tocoo()
        beside = _chosen(entries, (entries.row != entries.col) & (entries.data != 0))
        return cls(matrix.diagonal(), beside)

    def among(self, rows: Rows) -> "Couplings":
        if rows.all():
            return self
        keep = rows[self.beside.row] & rows[self.beside.col]
        return Couplings(self.diagonal, _chosen(self.beside, keep))

    def filled(self, axis: int) -> Rows:
        """The rows, or columns, that have an entry beside the diagonal."""
        return np.bincount(self.beside.coords[axis], minlength=len(self.diagonal)) > 0

    def coupled(self) -> Rows:
        return self.filled(0) | self.filled(1)

    def strength(self) -> Float[np.ndarray, " n"]:
        """The largest `A_ij^2 / (A_ii A_jj)` in each row, which no choice of units changes."""
        root, (row, column) = np.sqrt(np.abs(self.diagonal)), self.beside.coords
        largest = np.zeros(len(root))
        np.maximum.at(largest, row, np.abs(self.beside.data) / root[row] / root[column])
        return largest**2


def multipliers(mass: Sparse, stiffness: Sparse) -> Rows:
    """Massless rows of `[[K, B'], [B, 0]]`, or of Code_Aster's form with each one twice."""
    diagonal = stiffness.diagonal()
    found = (mass.diagonal() == 0) & (diagonal <= 0)
    rows = stiffness[found]
    block, ties = rows[:, found], rows[:, ~found]
    # A pair has the block [[-a, a], [a, -a]] and two equal rows of `B`, so it adds nothing.
    plain = (block.sum(axis=1) == 0) & (abs(block @ ties).sum(axis=1) == 0)
    found[found] = plain & (abs(ties).sum(axis=1) > 0)
    return found


def _cleared(stiffness: Couplings) -> Rows:
    """Rows without their columns, or else columns without their rows, in a symmetric rest."""
    rows, columns = stiffness.filled(0), stiffness.filled(1)
    for found in (columns & ~rows, rows & ~columns):
        if found.any():
            rest = stiffness.among(~found)
            if rest.beside.nnz and np.array_equal(rest.filled(0), rest.filled(1)):
                return found
    return np.zeros_like(rows)


def _same_penalty_in_both(mass: Couplings, stiffness: Couplings, rows: Rows) -> Rows:
    """One number added to both diagonals invents a mode at frequency 1, however mild it is."""
    m, k = mass.diagonal, stiffness.diagonal
    found = rows & (k > k[rows].max() / 2) & (np.abs(k - m) <= k / 2)
    rest = rows & ~found
    if not (found.any() and rest.any()):
        return found & False
    ratios = [diagonal[found].min() / diagonal[rest].max() for diagonal in (m, k)]
    return found & (min(ratios) >= 2) & (max(ratios) >= _SHARED)


def _is_round(values: Float[np.ndarray, " n"]) -> Rows:
    leading = values / 10 ** np.floor(np.log10(values))
    return np.abs(leading - np.rint(leading)) < _ROUND


def _penalties(mass: Couplings, stiffness: Couplings, rows: Rows) -> Rows:
    """Rows whose diagonal dwarfs both their own couplings and the ordinary rows."""
    m, k, strength = mass.diagonal, stiffness.diagonal, stiffness.strength()
    positive = rows & (k > 0)
    if not positive.any():
        return positive
    lone = positive & (strength < 1 / _LARGE)
    ordinary = positive & ~lone
    if not ordinary.any():
        ordinary = positive & (k <= _LARGE * k[positive].min())
    stiff, heavy = k / k[ordinary].max(), m / m[ordinary].max()
    massive = ordinary & (m > 0)
    fast = k / m / np.median((k / m)[massive]) if massive.any() else stiff
    # A penalty that multiplies the diagonal of a rotation may stay below that of a translation.
    dwarfed = np.where(strength > 0, 1 / strength, 0)
    fast = np.where(m > 0, fast, np.maximum(stiff, dwarfed))
    likely = (fast >= _HUGE) & ((stiff >= _LARGE) | (dwarfed >= _HUGE))
    sure = likely & ((stiff >= _HUGE) | (dwarfed >= _ABOVE_NOISE))
    least = np.where(strength > 0, _STIFF_AND_HEAVY, _LARGE**2)
    both = (mass.strength() < 1 / _LARGE) & (np.minimum(stiff, heavy) >= least)
    if ordinary.sum() <= 6 or (k[rows] < 0).any():
        sure &= (fast >= _ABOVE_NOISE) | _is_round(k)
    lone &= ~ordinary
    # One penalty on rows of different units is not equally sure in each.
    alike = likely | np.isin(k.astype(np.float32), k[lone & sure].astype(np.float32))
    return lone & (both | (alike & (lone & sure).any()))


def swamped(stiffness: Sparse) -> Rows:
    """Rows that a penalty ties to each other, so large that their own stiffness is rounded away."""
    k = stiffness.diagonal()
    huge = k > 100 * _HUGE * np.median(k[k > 0]) if (k > 0).any() else k > 0
    if huge.any():
        huge &= Couplings.of(stiffness).among(huge).strength() > 1 - 1 / _HUGE
    return huge


class Judgement(NamedTuple):
    """`held` has the rows to remove, by reason. The other two stay, but may be supports.

    Those that are only `apart` could do no more harm than to add modes of their own.
    """

    held: dict[str, Rows]
    doubtful: Rows
    apart: Rows


def find_supports(matrices: list[Sparse], loaded: Rows, acted_on: Rows) -> Judgement:
    """The supports of a mass, a stiffness and any other matrices, without the multipliers.

    `loaded` rows carry a load, and a nonlinear force involves those that it has `acted_on`.
    """
    held = {MARKED: np.any([matrix.diagonal() >= _MARK for matrix in matrices], axis=0)}
    rows = ~held[MARKED]
    mass, stiffness, *others = parts = [Couplings.of(matrix) for matrix in matrices]

    def hold(reason: str, found: Rows) -> None:
        held[reason] = held.get(reason, False) | (found & rows)
        rows[found] = False

    hold(EMPTY, ~np.any([part.coupled() | (part.diagonal != 0) for part in parts], axis=0))
    hold(CLEARED, _cleared(stiffness))
    m, k, uncoupled = mass.diagonal, stiffness.diagonal, rows & ~stiffness.coupled()
    doubtful = apart = np.zeros_like(rows)
    if stiffness.among(rows).beside.nnz:
        damped = np.any([np.zeros_like(rows), *(part.coupled() for part in others)], axis=0)
        unit = uncoupled & ((k == 1) | np.isin(k, k[held[CLEARED] & (k > 0)]))
        inertial = mass.coupled()
        # With a mass of its own, such a row could be an oscillator that acts on the rest.
        attached = (damped | acted_on) & ~inertial & (m > 0)
        hold(UNIT, unit & ~loaded & ~attached)
        hold(ALONE, uncoupled & (m == 0) & (k > 0) & ~(loaded | damped | acted_on))
        # Another number than 1 may stand on the diagonal. Modes have unit mass instead.
        scaled = uncoupled & rows & (k > 0) & ~unit & np.where(inertial, m != 1, ~loaded)
        repeated = scaled.sum() > 1 and np.ptp(k[scaled]) == 0
        doubtful = rows & ((unit & (inertial | attached)) | (scaled & repeated))
        doubtful |= uncoupled & (k == 0) & (m == 1) & ~(inertial | attached | loaded)
        apart = uncoupled & ~inertial & ~doubtful & (k > 0)
    rest = rows & ~multipliers(*matrices[:2])
    if rest.any() and (stiffness.beside.nnz or mass.beside.nnz):
        with np.errstate(all="ignore"):
            hold(PENALTY, _same_penalty_in_both(mass, stiffness, rest))
            rest &= rows
            hold(PENALTY, _penalties(mass.among(rest), stiffness.among(rest), rest))
    return Judgement(held, doubtful & rows, apart & rows)
