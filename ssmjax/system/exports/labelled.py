"""Matrices that know which DOF each row is, and putting several on the same DOFs."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Int
from numpy.typing import DTypeLike

from ssmjax.errors import InputError, warn
from ssmjax.forces import DampingLike
from ssmjax.numerics import IndicesLike, MatrixLike, concrete, real_vector
from ssmjax.system.exports import supports
from ssmjax.system.exports.origin import Origin, name_rows
from ssmjax.system.exports.supports import Rows
from ssmjax.system.exports.ties import allowed_motions

# The node and the direction of each row, if the file gives them.
Labels: TypeAlias = Int[np.ndarray, "n 2"] | None
Load: TypeAlias = MatrixLike | None
_NAMED, _TIED = "named by `fixed=`", "fixed, or tied to other DOFs, by constraints"


class LabelledMatrix(scipy.sparse.csr_array):
    """A SciPy sparse array that `np.asarray` makes dense.

    Attributes:
        labels: `(node, direction)` for each row, or None if the file has none. A matrix that is
            computed from this one has none.
        digits: The significant digits that the file's numbers seem to be rounded to, or None.
    """

    labels: Labels = None
    digits: int | None = None
    # How the file stored it: "general" or "symmetric" by its header, "dense", "rows", or else
    # "from 0" or "from 1" for a list of entries, which does not state its size.
    form: str | None = None

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if dtype == np.dtype(object):  # SciPy's stacking functions hold their blocks this way.
            holder = np.empty((), object)
            holder[()] = self
            return holder
        return np.asarray(self.toarray(), dtype)


Matrices = tuple[LabelledMatrix, ...]


def labelled(
    matrix: MatrixLike, labels: Labels = None, *, form: str | None = None, like: MatrixLike = ()
) -> LabelledMatrix:
    """`like` is a matrix from the same file, whose labels, digits and form carry over."""
    result = LabelledMatrix(matrix, dtype=np.float64)
    if isinstance(like, LabelledMatrix):
        result.labels, result.digits, result.form = like.labels, like.digits, like.form
    result.labels = result.labels if labels is None else labels
    result.form = form or result.form
    return result


def label_keys(labels: Int[np.ndarray, "n 2"]) -> Int[np.ndarray, " n"]:
    """One integer for each label, in the order of node and then direction."""
    return (labels[:, 0].astype(np.int64) << 32) + labels[:, 1].astype(np.int64)


def key_labels(keys: Int[np.ndarray, " n"]) -> Int[np.ndarray, "n 2"]:
    return np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1)


def find_labels(wanted: Int[np.ndarray, "k 2"], labels: Int[np.ndarray, "n 2"]) -> np.ndarray:
    """The row of each wanted label, or -1."""
    keys, sought = label_keys(labels), label_keys(wanted)
    order = np.argsort(keys)
    rows = order[np.minimum(np.searchsorted(keys, sought, sorter=order), len(keys) - 1)]
    return np.where(keys[rows] == sought, rows, -1)


def _all_labels(matrices: list[LabelledMatrix]) -> Labels:
    """The DOFs that any of the matrices lists."""
    known = [matrix.labels for matrix in matrices if matrix.labels is not None]
    if not known:
        return None
    if all(np.array_equal(labels, known[0]) for labels in known):
        return known[0]
    if len(known) < len(matrices):
        raise InputError(
            "The matrices list different DOFs, and one has no labels to place its rows by. "
            "Export all of them in the same form."
        )
    return key_labels(np.unique(label_keys(np.concatenate(known))))


def _places(given: list[LabelledMatrix], labels: Labels) -> list[np.ndarray]:
    """Where the rows of each matrix lie among those of all."""
    size = max(matrix.shape[0] for matrix in given)
    from_zero = labels is None and any(matrix.form == "from 0" for matrix in given)
    places = []
    for matrix in given:
        place = np.arange(matrix.shape[0])
        if labels is not None and matrix.labels is not None:
            # Expanded shells and beams repeat labels, in the same way in each matrix.
            same = np.array_equal(matrix.labels, labels)
            place = place if same else find_labels(matrix.labels, labels)
        elif from_zero and matrix.form == "from 1" and not matrix[size - 1 :].nnz:
            # It counts from 0 like its partner, and has nothing in that row.
            place = (place + 1) % size
        places.append(place)
    if labels is not None and any(len(np.unique(place)) < len(place) for place in places):
        raise InputError(
            "The matrices list different DOFs, and one repeats a label, so its rows cannot be "
            "placed. Export all of them from the same run."
        )
    return places


def _placed(matrix: LabelledMatrix, place: np.ndarray, size: int) -> scipy.sparse.csr_array:
    if np.array_equal(place, np.arange(size)):
        return matrix
    entries = matrix.tocoo()
    places = place[entries.row], place[entries.col]
    return scipy.sparse.csr_array((entries.data, places), shape=(size, size))


def _named_rows(fixed: IndicesLike, size: int) -> Rows:
    named = np.zeros(size, bool)
    try:
        rows = np.asarray([] if fixed is False else list(fixed) if np.iterable(fixed) else [fixed])
    except ValueError:
        rows = np.array([None])
    if rows.dtype == bool and rows.shape == named.shape and fixed is not True:
        return rows
    if rows.size and (rows.ndim > 1 or rows.dtype.kind not in "iu"):
        raise InputError(
            f"fixed is {fixed!r:.60}. Pass a list of the file's rows, from 0, or False."
        )
    if rows.size and not 0 <= rows.min() <= rows.max() < size:
        wrong = rows.min() if rows.min() < 0 else rows.max()
        raise InputError(f"fixed holds row {wrong}. The file's rows run from 0 to {size - 1}.")
    named[rows.astype(int)] = True
    return named


def _ends_like_its_middle(massless: Rows, end: int) -> bool:
    """Whether rows after `end` are massless in no longer runs than before, as rotations are."""
    before, after = (
        np.diff(np.flatnonzero(np.r_[True, ~part, True])).max()
        for part in np.split(massless, [end + 1])
    )
    return bool(after <= before)


def _early_ends(ends: list[int], massless: Rows, free: Rows, labels: Labels) -> list[str]:
    """Doubts about a mass or stiffness that lists none of the last DOFs, as if it were cut."""
    doubts, after = [], np.flatnonzero(free[ends[0] + 1 :]) + ends[0] + 1
    if not _ends_like_its_middle(massless & free, ends[0]):
        doubts.append(
            f"The mass ends early: the last DOFs have no mass, first {name_rows(after[:1], labels)}"
            ". Check that its file is not truncated. If they are massless, list the last diagonal "
            "entry as zero."
        )
        if not (massless & free)[: ends[0]].any():
            raise InputError(doubts[0])
    if free[ends[1] + 1 :].any():
        doubts.append(
            f"The stiffness ends at {name_rows(np.array(ends[1:2]), labels)}, and the DOFs after "
            "that get none. Check that its file is not truncated."
        )
    return doubts


class Alignment(NamedTuple):
    """The matrices on the free DOFs, and what the user must be warned of.

    `closed` says of each matrix whether its last row is a support's, and may lack its diagonal.
    """

    matrices: Matrices
    origin: Origin
    doubts: list[str]
    closed: list[bool]

    def warn(self, has_force: bool = False) -> None:
        """`has_force` says that a force was given which cannot be renumbered."""
        if has_force and self.origin.removed.keys() - {supports.MARKED, _NAMED}:
            warn(
                f"{self.origin.message} The force must number the {len(self.origin.rows)} DOFs "
                "that are left, which `system.origin.rows` lists. To confirm the supports, name "
                "them with `read_system(fixed=...)`."
            )
        for doubt in self.doubts:
            warn(doubt)


def alignment(
    matrices: Sequence[MatrixLike],
    fixed: IndicesLike | None = None,
    constraints: scipy.sparse.csr_array | None = None,
    loaded: Rows | None = None,
    acted_on: Rows | None = None,
) -> Alignment:
    """A mass, a stiffness and others on the DOFs that their supports and `constraints` leave."""
    given = [labelled(matrix, like=matrix) for matrix in matrices]
    shapes = [matrix.shape for matrix in given]
    if any(len(shape) != 2 or shape[0] != shape[1] for shape in shapes):
        raise InputError(f"The matrices have shapes {shapes}. Each must be square.")
    labels = _all_labels(given)
    size = max(shapes)[0] if labels is None else len(labels)
    mismatch = InputError(
        f"The matrices have shapes {shapes}. Give all of them on the same DOFs, and check that "
        "no file is truncated."
    )
    if max(shapes)[0] > size or (constraints is not None and constraints.shape[1] != size):
        raise mismatch
    places = _places(given, labels)
    whole = [_placed(matrix, place, size) for matrix, place in zip(given, places, strict=True)]
    mass, stiffness = whole[:2]

    none = np.zeros(size, bool)
    if fixed is None:
        used = (none if rows is None else rows for rows in (loaded, acted_on))
        found = supports.find_supports(whole, *used)
    else:
        found = supports.Judgement({_NAMED: _named_rows(fixed, size)}, doubtful=none, apart=none)
    held, doubtful, apart = found.held, found.doubtful, found.apart
    free = ~np.any(list(held.values()), axis=0)
    multipliers = none if fixed is False else free & supports.multipliers(mass, stiffness)
    free &= ~multipliers
    ties = stiffness[multipliers]
    if constraints is not None and fixed is not False:
        ties = scipy.sparse.vstack([ties, constraints], "csr")
    motions, kept = allowed_motions(ties, free, stiffness.diagonal())
    held |= {supports.MULTIPLIERS: multipliers, _TIED: free & ~kept}
    removed = {reason: np.flatnonzero(rows) for reason, rows in held.items() if rows.any()}
    rest = name_rows(np.flatnonzero(apart), labels)
    notes = (f"Kept {rest}: uncoupled, but not written as supports are.",) if apart.any() else ()
    origin = Origin(motions, np.flatnonzero(kept), removed, labels, given[1].digits, notes)
    if not kept.any():
        raise InputError(f"Every DOF is fixed. {origin.message} Check the supports.")

    # A list of entries ends at its last one: before any last supports, or massless rotations.
    ends, massless = [place.max() for place in places], mass.diagonal() == 0
    for matrix, end in zip(given, ends, strict=True):
        is_list = matrix.form in ("from 0", "from 1") and matrix is not given[1]
        if free[end + 1 :].any() and matrix.labels is None and not is_list:
            raise mismatch
    doubts, closed = _early_ends(ends, massless, free, labels), [not free[end] for end in ends]
    # A massless rotation whose diagonal was cut off would pass for a multiplier.
    static = massless & (free | (np.arange(size) > np.flatnonzero(free)[-1]))
    last = np.flatnonzero(~static).max(initial=-1)
    closed[1] &= massless[ends[1]] and not _ends_like_its_middle(static, last)
    if doubtful.any():
        doubts.append(
            f"The stiffness leaves {name_rows(np.flatnonzero(doubtful), labels)} uncoupled, as it "
            "would supports, but they may belong to the model, and are kept. Name the supports "
            "with `read_system(fixed=[...])`, or pass `fixed=False`."
        )
    if (lost := supports.swamped(stiffness) & free).any():
        doubts.append(
            f"A penalty ties {name_rows(np.flatnonzero(lost), labels)} together, and is so large "
            "that their own stiffness was rounded away. Export a milder one, or multipliers."
        )
    own = None if labels is None else labels[kept]
    results = [labelled(m if kept.all() else motions.T @ m @ motions, own) for m in whole]
    results[1].digits = origin.digits
    return Alignment(tuple(results), origin, doubts, closed)


def align(mass: MatrixLike, stiffness: MatrixLike, *others: MatrixLike) -> Matrices:
    """The matrices on the same DOFs, without their supports and Lagrange multipliers.

    Rows are matched by their labels, and a DOF that one matrix does not list is zero in it.
    `System` and `read_system` do this themselves: call it to see the `.labels` of their DOFs.

    >>> mass, stiffness = align(np.eye(3), np.diag([1e36, 4.0, 9.0]))
    >>> stiffness.diagonal().tolist()
    [4.0, 9.0]
    """
    dofs = alignment([mass, stiffness, *others])
    dofs.warn()
    return dofs.matrices


def on_same_dofs(
    mass: MatrixLike, stiffness: MatrixLike, damping: DampingLike, force: object, load: Load
) -> tuple[MatrixLike, MatrixLike, DampingLike, Load, Origin | None]:
    """`System`'s matrices, load and origin. Those from files may list other DOFs, or fixed ones."""
    if not (isinstance(mass, LabelledMatrix) and isinstance(stiffness, LabelledMatrix)):
        return mass, stiffness, damping, load, None
    matrices = [mass, stiffness, *([damping] if isinstance(damping, LabelledMatrix) else [])]
    dofs = alignment(matrices)
    if load is not None and dofs.origin.removed:
        load = real_vector(load, "The load")
        if load.size == dofs.origin.motions.shape[0]:
            if (known := concrete(load)) is not None:
                dofs = alignment(matrices, loaded=known != 0)
            load = dofs.origin.restrict(load)
    dofs.warn(force is not None)
    mass, stiffness, *others = dofs.matrices
    return mass, stiffness, others[0] if others else damping, load, dofs.origin
