"""Noticing a mass and a stiffness that were given in each other's place."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ssmjax.errors import InputError, warn
from ssmjax.system import LabelledMatrix

# A word, or else a letter that stands apart as in K.mtx, MatK.txt, Kred and beam_k.csv.
_NAMES = (
    {"mass": r"(?i:mass|\.mas$)", "stiffness": r"(?i:stif|\.sti$)"},
    {
        role: rf"(?<![A-Za-z])(?:Mat)?(?i:{letter}(?:red|mat|aax?|xx|gg|ff)?)(?![A-Za-z])"
        for role, letter in (("mass", "M"), ("stiffness", "K"))
    },
)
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
        found |= np.abs(forces) < 1e-4 * diagonal
    return float(found.mean())


def require_order(
    mass: LabelledMatrix, stiffness: LabelledMatrix, sources: tuple[Any, Any]
) -> None:
    """The `sources` are the names of the two files or variables."""
    # What the names share, as in two_mass_K.txt and two_mass_M.txt, tells nothing.
    words = [re.split(r"(?=[_. -])", Path(source).name) for source in sources]
    names = [
        _named("".join(w for w in own if w not in other)) for own, other in (words, words[::-1])
    ]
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
    couplings = mass.count_nonzero() - np.count_nonzero(mass.diagonal())
    if 0 < couplings == np.sum(mass.data < 0) and not np.any(stiffness.data < 0):
        warn(f"{swapped}: only the mass couples its DOFs as springs do. {_REMEDY}")
    elif names[0] == "stiffness" or names[1] == "mass":
        warn(f"{swapped}, by the name of one. {_REMEDY}")
