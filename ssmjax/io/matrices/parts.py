"""Each part of a system: a variable of the main file, a file of its own, or a value."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ssmjax.errors import InputError, warn
from ssmjax.io.files import as_path, reading
from ssmjax.io.matrices import damping as damping_checks
from ssmjax.io.matrices import names, tensors
from ssmjax.io.matrices.loads import as_vector, read_load
from ssmjax.io.matrices.matrix import as_labelled, chosen, named_variables, stored_matrix
from ssmjax.io.matrices.symmetry import made_whole
from ssmjax.io.text import read_list
from ssmjax.io.variables import Variables, find, listing, numbers
from ssmjax.numerics import real_array
from ssmjax.system import LabelledMatrix, Origin, labelled


def is_name(source: Any) -> bool:
    """Whether it names a file or a variable."""
    return isinstance(source, str | os.PathLike)


class Parts:
    """`files` has the path of each part that has its own, and `notes` what was passed over."""

    def __init__(self, path: Path | None, variables: Variables, layout: Any, decimal: Any):
        self.path, self.variables, self.layout, self.decimal = path, variables, layout, decimal
        self.files: dict[str, Path] = {}
        self.notes: list[str] = []

    def blame(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self.path is None else reading(self.path)

    def named(self, role: str, source: Any, lookup: Any = find) -> Any:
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
        self, role: str, source: Any, sizes: set[int] | None = None, without: Any = ()
    ) -> LabelledMatrix | None:
        with self.blame():
            name = self.named(role, source)
            if source is None:
                named = [n for n in names.candidates(self.variables, role) if n not in without]
                name = names.usual(self.variables, role, named, sizes)
            if name is not None and self.variables[name].role == "structural damping":
                raise InputError(damping_checks.structural(name))
            return None if name is None else as_labelled(numbers(self.variables, name), name)

    def matrix(self, role: str, source: Any) -> Any:
        """As it is stored, which may be one triangle."""
        stored = self.variable(role, source)
        if stored is not None or source is None:
            return stored
        if is_name(source):
            self.files[role] = path = as_path(source)
            with reading(path):
                if role == "damping":
                    damping_checks.require_viscous(path)
                return stored_matrix(path, None, self.layout, self.decimal)
        if isinstance(source, LabelledMatrix):
            return source
        name = f"The {role} matrix"
        sparse = scipy.sparse.issparse(source)
        return labelled(
            as_labelled(source if sparse else np.asarray(real_array(source, name)), name)
        )

    def mass(self, source: Any) -> LabelledMatrix:
        """A vector is a lumped mass."""
        mass = self.matrix("mass", source)
        if min(mass.shape) > 1 or mass.shape == (1, 1):
            return mass
        return labelled(scipy.sparse.diags_array(mass.toarray().ravel()), mass.labels)

    def damping(
        self, source: Any, stored: list[LabelledMatrix], whole: list[LabelledMatrix]
    ) -> Any:
        """The whole matrix, or None."""
        # A labelled matrix lists only the DOFs that it acts on.
        is_listed = stored[1].labels is not None and not self.files
        sizes = None if is_listed else {matrix.shape[0] for matrix in stored}
        if source is not None:
            found = self.matrix("damping", source)
        else:
            named = names.candidates(self.variables, "damping")
            others = damping_checks.impostors(self.variables, named, *whole)
            found = self.variable("damping", None, sizes, without=others)
            notes = [
                f"{name} {what}, and is not taken as damping." for name, what in others.items()
            ]
            self.notes += notes
            if found is None and any("looks like" in note for note in notes):
                warn(
                    f"In {self.path}, {' '.join(notes)} Settle it with `damping=`, a name or False."
                )
            for name in names.candidates(self.variables, "structural damping"):
                if numbers(self.variables, name).count_nonzero():
                    warn(f"In {self.path}, {damping_checks.structural(name)} It is left out.")
        if found is None or found is source:
            return found if found is None else made_whole(found, mirror=False)
        return damping_checks.whole_damping(found, stored, self.files.get("damping"))

    def constraints(self) -> Any:
        """COMSOL's `N`, which its matrices are not yet reduced by."""
        found = {
            role: scipy.sparse.csr_array(self.variable(role, name))
            for role in ("constraints", "constraint forces")
            for name in names.candidates(self.variables, role)
        }
        ties, forces = found.get("constraints"), found.get("constraint forces")
        if ties is None or forces is None:
            return ties
        if forces.shape != ties.T.shape or abs(forces - ties.T).max() > 1e-9 * abs(ties).max():
            with self.blame():
                raise InputError("its constraints are one-way, as NF is not N'. Export Kc and Ec.")
        return ties

    def load(self, source: Any, origin: Origin, sizes: set[int], from_zero: bool) -> Any:
        # A labelled load lists only the DOFs that it acts on.
        listed = origin.labels is not None and any(v.role for v in self.variables.values())
        stored = self.variable("load", source, None if listed else sizes)
        if stored is not None:
            with self.blame():
                return as_vector(stored, origin)
        if is_name(source):
            with reading(as_path(source)):
                return read_load(as_path(source), self.decimal, origin, sizes, from_zero)
        return source

    def tensor(self, role: str, source: Any, size: int) -> Any:
        """On the file's rows. It is None if `source` is a value."""
        order = tensors.ORDERS[role]
        pair = isinstance(source, tuple) and all(isinstance(name, str) for name in source)
        with self.blame():
            if pair and len(source) == 2:
                found = chosen(self.variables, source[0]), chosen(self.variables, source[1])
            else:
                found = self.named(role, source, tensors.named_tensor)
            if found is not None:
                tensor = tensors.from_variables(self.variables, found, order, size)
                return tensors.checked(tensor, size, role)
        if not is_name(source):
            return None
        path = as_path(source)
        with reading(path):
            variables = named_variables(path)
            if variables is None:
                rows = read_list(path, self.decimal)
                tensor = tensors.from_lists(rows[:, :-1], rows[:, -1], order, "it")
            else:
                wanted = dict.fromkeys(tensors.ORDERS, False) | {role: None}
                alone = len(variables) == 1
                found = None if alone else tensors.find_tensors(variables, size, wanted)[role]
                tensor = tensors.from_variables(
                    variables, found or chosen(variables, None), order, size
                )
            return tensors.checked(tensor, size, role)
