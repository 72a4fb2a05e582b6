"""Each part of a system: a variable of the main file, a file of its own, or a value."""

import contextlib
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np
import scipy.sparse

from ssmjax.errors import InputError, warn
from ssmjax.io.files import as_path, reading
from ssmjax.io.matrices import damping as damping_checks
from ssmjax.io.matrices import names, tensors
from ssmjax.io.matrices.loads import as_vector, read_load
from ssmjax.io.matrices.matrix import as_labelled, chosen, named_variables, stored_matrix
from ssmjax.io.matrices.symmetry import made_whole
from ssmjax.io.matrices.tensors import Source, Tensor
from ssmjax.io.text import read_list
from ssmjax.io.variables import Sparse, Variables, find, listing, numbers
from ssmjax.numerics import MatrixLike, real_array
from ssmjax.system import LabelledMatrix, Origin, labelled

# The types of a source that names a file or a variable.
NAME = str, os.PathLike
# COMSOL computes NF apart from N, so the two may differ by rounding.
_ROUNDING = 1e-9
Found = TypeVar("Found")
Load: TypeAlias = MatrixLike | None


class Parts:
    """`files` has the path of each part that has its own, and `notes` what was passed over."""

    def __init__(self, layout: str | None = None, decimal: str | None = None):
        self.layout, self.decimal = layout, decimal
        self.path: Path | None = None
        self.variables: Variables = {}
        self.files: dict[str, Path] = {}
        self.notes: list[str] = []

    def blame(self) -> contextlib.AbstractContextManager[None]:
        """Name the main file in any error."""
        return contextlib.nullcontext() if self.path is None else reading(self.path)

    def named(self, role: str, source: Source, lookup: Callable[..., Found]) -> Found | None:
        """The variable of the main file that `source` names, if it names one."""
        if not isinstance(source, str) or not self.variables:
            return None
        name = lookup(self.variables, source)
        if name is None and not os.path.exists(as_path(source)):
            raise InputError(
                f"`{role}={source!r}` is neither one of its variables nor a file. "
                f"{listing(self.variables)}"
            )
        return name

    def variable(
        self, role: str, source: Source, sizes: set[int] | None = None, without: Collection = ()
    ) -> LabelledMatrix | None:
        """The main file's variable for this part: the one named, or else the usual one."""
        with self.blame():
            name = self.named(role, source, find)
            if source is None:
                named = [n for n in names.candidates(self.variables, role) if n not in without]
                name = names.usual(self.variables, role, named, sizes)
            if name is not None and self.variables[name].role == "structural damping":
                raise InputError(damping_checks.structural(name))
            return None if name is None else as_labelled(numbers(self.variables, name), name)

    def matrix(self, role: str, source: Source) -> LabelledMatrix:
        """A matrix that the system needs, as it is stored, which may be one triangle."""
        if (stored := self.variable(role, source)) is not None:
            return stored
        if isinstance(source, NAME):
            self.files[role] = path = as_path(source)
            with reading(path):
                if role == "damping":
                    damping_checks.require_viscous(path)
                return stored_matrix(path, None, self.layout, self.decimal)
        if isinstance(source, LabelledMatrix):
            return source
        name = f"The {role} matrix"
        value = source if isinstance(source, Sparse) else np.asarray(real_array(source, name))
        return labelled(as_labelled(value, name))

    def mass(self, source: Source) -> LabelledMatrix:
        """A vector is a lumped mass."""
        mass = self.matrix("mass", source)
        if min(mass.shape) > 1 or mass.shape == (1, 1):
            return mass
        return labelled(scipy.sparse.diags_array(mass.toarray().ravel()), mass.labels)

    def damping(
        self, source: Source, stored: list[LabelledMatrix], whole: list[LabelledMatrix]
    ) -> LabelledMatrix | None:
        """The whole damping matrix, beside a mass and a stiffness as `stored` and made `whole`."""
        # A labelled matrix lists only the DOFs that it acts on.
        is_listed = stored[1].labels is not None and not self.files
        sizes = None if is_listed else {matrix.shape[0] for matrix in stored}
        found: LabelledMatrix | None
        if source is not None:
            found = self.matrix("damping", source)
        else:
            named = names.candidates(self.variables, "damping")
            others = damping_checks.impostors(self.variables, named, *whole)
            found = self.variable("damping", None, sizes, without=others)
            notes = [f"{name} {others[name]}, and is not taken as damping." for name in others]
            self.notes += notes
            if found is None and any("looks like" in note for note in notes):
                warn(
                    f"In {self.path}, {' '.join(notes)} Settle it with `damping=`, a name or False."
                )
            for name in names.candidates(self.variables, "structural damping"):
                if scipy.sparse.csr_array(numbers(self.variables, name)).count_nonzero():
                    warn(f"In {self.path}, {damping_checks.structural(name)} It is left out.")
        if found is None or found is source:
            return found if found is None else made_whole(found, mirror=False)
        return damping_checks.whole_damping(found, stored, self.files.get("damping"))

    def constraints(self) -> scipy.sparse.csr_array | None:
        """COMSOL's `N`, which its matrices are not yet reduced by."""
        found = {
            role: scipy.sparse.csr_array(self.variable(role, name))
            for role in ("constraints", "constraint forces")
            for name in names.candidates(self.variables, role)
        }
        ties, forces = found.get("constraints"), found.get("constraint forces")
        if ties is None or forces is None:
            return ties
        if forces.shape != ties.T.shape or abs(forces - ties.T).max() > _ROUNDING * abs(ties).max():
            with self.blame():
                raise InputError("its constraints are one-way, as NF is not N'. Export Kc and Ec.")
        return ties

    def load(self, source: Source, origin: Origin, sizes: set[int], from_zero: bool) -> Load:
        # A labelled load lists only the DOFs that it acts on.
        listed = origin.labels is not None and any(v.role for v in self.variables.values())
        stored = self.variable("load", source, None if listed else sizes)
        if stored is not None:
            with self.blame():
                return as_vector(stored, origin)
        if isinstance(source, NAME):
            with reading(as_path(source)):
                return read_load(as_path(source), self.decimal, origin, sizes, from_zero)
        return source

    def tensor(self, role: str, source: Source, size: int) -> Tensor | None:
        """The tensor on the file's rows, or None if `source` is a value."""
        order = tensors.ORDERS[role]
        with self.blame():
            found = self.named(role, source, tensors.named_tensor)
            match source:
                case tuple((str(subscripts), str(values))):
                    found = chosen(self.variables, subscripts), chosen(self.variables, values)
            if found is not None:
                tensor = tensors.from_variables(self.variables, found, order, size)
                return tensors.checked(tensor, size, role)
        if not isinstance(source, NAME):
            return None
        path = as_path(source)
        with reading(path):
            if (variables := named_variables(path)) is None:
                rows = read_list(path, self.decimal)
                tensor = tensors.from_lists(rows[:, :-1], rows[:, -1], order, "it")
            else:
                wanted = dict.fromkeys(tensors.ORDERS, False) | {role: None}
                among = tensors.find_tensors(variables, size, wanted) if len(variables) != 1 else {}
                found = among.get(role) or chosen(variables, None)
                tensor = tensors.from_variables(variables, found, order, size)
            return tensors.checked(tensor, size, role)
