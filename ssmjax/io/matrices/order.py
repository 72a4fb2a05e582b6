"""Noticing a mass and a stiffness that were given in each other's place."""

import re
from pathlib import Path

import numpy as np

from ssmjax.errors import InputError, warn
from ssmjax.io.files import PathLike
from ssmjax.io.matrices.symmetry import couplings
from ssmjax.system import LabelledMatrix

# A word, or else a letter that stands apart as in K.mtx, MatK.txt, Kred and beam_k.csv.
_NAMES = (
    {"mass": r"(?i:mass|\.mas$)", "stiffness": r"(?i:stif|\.sti$)"},
    {
        role: rf"(?<![A-Za-z])(?:Mat)?(?i:{letter}(?:red|mat|aax?|xx|gg|ff)?)(?![A-Za-z])"
        for role, letter in (("mass", "M"), ("stiffness", "K"))
    },
)
# Forces cancel if this part of the diagonal is left, as it may be in a file with five digits.
_CANCELLED = 1e-4
_REMEDY = "Give the mass first. If they are right as they are, pass each as `read_matrix(path)`."


def _named(name: str) -> str | None:
    """The part that a file's or a variable's name speaks of."""
    for patterns in _NAMES:
        if roles := [role for role, pattern in patterns.items() if re.search(pattern, name)]:
            return roles[0] if len(roles) == 1 else None
    return None


def _balanced(matrix: LabelledMatrix) -> float:
    """The share of rows on which a rigid translation makes no force, as in a stiffness.

    A translation moves every DOF of a solid, or one in each few of a beam or a shell.
    """
    entries, diagonal = matrix.tocoo(), matrix.diagonal()
    found, apart = np.zeros(len(diagonal), bool), entries.row - entries.col
    for stride in range(1, 7):
        forces = np.bincount(entries.row, entries.data * (apart % stride == 0), len(diagonal))
        found |= np.abs(forces) < _CANCELLED * diagonal
    return float(found.mean())


def require_order(mass: LabelledMatrix, stiffness: LabelledMatrix, *sources: PathLike) -> None:
    """Refuse a pair that is surely swapped. The `sources` name the two files or variables."""
    # What the names share, as in two_mass_K.txt and two_mass_M.txt, tells nothing.
    words = [re.split(r"(?=[_. -])", Path(source).name) for source in sources]
    shared = set(words[0]) & set(words[1])
    names = [_named("".join(word for word in own if word not in shared)) for own in words]
    if names == ["mass", "stiffness"] or mass.shape[0] != mass.shape[1]:
        return
    swapped = f"The mass {sources[0]} and the stiffness {sources[1]} seem to be in the wrong order"
    if names == ["stiffness", "mass"]:
        raise InputError(f"{swapped}, by their names. {_REMEDY}")
    share = _balanced(mass)
    if share > 0 and (stiffness.shape[0] != stiffness.shape[1] or share > 4 * _balanced(stiffness)):
        raise InputError(
            f"{swapped}: the mass has rows that a rigid translation does not load, as only a "
            f"stiffness has. {_REMEDY}"
        )
    # Springs couple DOFs with the opposite sign to their diagonal, and inertia with the same.
    if 0 < couplings(mass) == np.sum(mass.data < 0) and not np.any(stiffness.data < 0):
        warn(f"{swapped}: only the mass couples its DOFs as springs do. {_REMEDY}")
    elif names[0] == "stiffness" or names[1] == "mass":
        warn(f"{swapped}, by the name of one. {_REMEDY}")
