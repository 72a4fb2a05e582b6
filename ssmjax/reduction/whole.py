"""A system as the search sees it: in NumPy, so that a new size of model compiles little."""

import dataclasses
import functools
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import Array, Float

from ssmjax.modal import (
    MAX_TENSOR_MODES,
    ModalBasis,
    ReducedModel,
    is_diagonal,
    project_onto,
    project_span,
    ritz_labels,
)
from ssmjax.numerics import HostMatrix, Operator, known_matrices
from ssmjax.system import System

Columns = Float[np.ndarray, "n k"]

# Up to this many DOFs, the tensors of all the modes are formed once and serve every model.
_TABLE_LIMIT = 40
_BLOCK = 8


def _restricted(model: ReducedModel, places: list[int]) -> ReducedModel:
    """A model with tensors, on some of its own vectors."""

    def block(array: Array) -> np.ndarray:
        return np.asarray(array)[np.ix_(*[places] * array.ndim)]

    shapes, damping = np.asarray(model.shapes)[:, places], block(model.damping)
    arrays = {
        "frequencies": block(model.frequencies),
        "shapes": shapes,
        "mass_shapes": np.asarray(model.mass_shapes)[:, places],
        "stiffness": block(model.stiffness),
        "damping": damping,
    }
    return dataclasses.replace(
        model,
        modes=tuple(model.modes[place] for place in places),
        force=jax.device_put(jax.tree.map(block, model.force)),
        proportional=model.proportional or is_diagonal(damping),
        **jax.device_put(arrays),
    )


def on_host(matrix: Operator) -> HostMatrix:
    """A matrix on the host. The search runs on known values, so there always is one."""
    found = matrix.on_host()
    assert found is not None
    return found


class Whole:
    """A system with every mode, or for a large one the lowest modes and a factorisation.

    Vectors are compared by their strain energy, as their mass is blind to the stiff ones.
    """

    def __init__(self, system: System, basis: ModalBasis):
        self.system, self.basis = system, basis
        self.modes = np.asarray(basis.shapes, float)
        self.frequencies = np.asarray(basis.frequencies, float)
        self.complete = basis.exact == system.size
        if self.complete:
            self.mass, self.stiffness = on_host(system.M), on_host(system.K)
        else:
            self._known = known_matrices(system.M, system.K)
            self.mass, self.stiffness = self._known.mass, self._known.stiffness

    def with_twins(self, indices: Iterable[int]) -> set[int]:
        """Modes that share a frequency come and go together: one alone is an arbitrary mixture."""
        groups = np.asarray(self.basis.groups)
        return set(np.flatnonzero(np.isin(groups, groups[list(indices)])).tolist())

    def unit_modes(self, indices: Iterable[int]) -> Columns:
        """Scaled to unit energy."""
        return self.modes[:, list(indices)] / self.frequencies[list(indices)]

    def static(self, loads: Columns) -> Columns:
        if self.complete:
            return self.modes @ (self.modes.T @ loads / self.frequencies[:, None] ** 2)
        # Whole blocks let the device's solves share a program, and cost the host's nothing.
        padded = np.pad(loads, ((0, 0), (0, -loads.shape[1] % _BLOCK)))
        return np.asarray(self._known.solve(padded))[:, : loads.shape[1]] if loads.size else loads

    def independent(
        self, vectors: Columns, known: Columns, least: float = 1e-7
    ) -> tuple[Columns, list[int]]:
        """The new part of each vector in turn, with unit energy, and the places that had one.

        `known` is orthonormal in the energy. A vector counts if over `least` of it is new.
        """
        count, places = known.shape[1], []
        rows, forces = np.vstack([known.T, vectors.T]), (self.stiffness @ vectors).T
        for place, (vector, force) in enumerate(zip(vectors.T, forces, strict=True)):
            floor = least**2 * (vector @ force)
            vector = vector - (rows[:count] @ force) @ rows[:count]
            # The second pass changes so little that the energy needs no third product.
            force = self.stiffness @ vector
            vector = vector - (rows[:count] @ force) @ rows[:count]
            if (energy := vector @ force) > floor:
                rows[count], count = vector / np.sqrt(energy), count + 1
                places.append(place)
        return rows[known.shape[1] : count].T, places

    def summary(self, loads: Columns, known: Columns, most: int, least: float = 1e-6) -> Columns:
        """The directions beside `known` that hold most of the energy of the static responses."""
        elastic, inside = self.stiffness @ known, known.T @ loads
        loads = loads - elastic @ inside
        if not self.complete:  # Solves are dear, so spend them on the loads that differ most.
            squares, mixing = np.linalg.eigh(loads.T @ (loads / self.stiffness.diagonal()[:, None]))
            loads = loads @ mixing[:, squares > least**2 * squares.max(initial=0)][:, -2 * most :]
        responses = self.static(loads)
        responses = responses - known @ (elastic.T @ responses)
        energies, mixing = np.linalg.eigh(responses.T @ (self.stiffness @ responses))
        large = energies > least**2 * (energies.sum() + np.sum(inside**2))
        return self.independent(responses @ mixing[:, large][:, : -most - 1 : -1], known)[0]

    @functools.cached_property
    def _damping(self) -> HostMatrix:
        return on_host(self.system.C.matrix(self.system.M, self.system.K))

    def friction(self, velocities: Columns) -> Columns:
        """The damping forces."""
        if not self.system.C.needs_modes:
            return self._damping @ velocities
        modes, rates = self.modes, np.diagonal(np.asarray(self.basis.modal_damping))
        if not self.complete:  # Ritz vectors stand in for the higher modes.
            rest = self.independent(velocities, modes / self.frequencies)[0]
            inverses, mixing = np.linalg.eigh(rest.T @ (self.mass @ rest))
            higher = np.maximum(inverses, 1e-16 * inverses.max(initial=0)) ** -0.5
            modes = np.hstack([modes, rest @ mixing * higher])
            rates = np.append(rates, self.system.C.rates(higher**2))  # type: ignore[arg-type]
        momenta = self.mass @ modes
        return momenta @ (rates[:, None] * (momenta.T @ velocities))

    @functools.cached_property
    def table(self) -> ReducedModel | None:
        """The model on every mode, if its tensors are cheap."""
        system, force = self.system, self.system.force
        if self.complete and system.size <= _TABLE_LIMIT and force.is_traceable and force.is_cubic:
            return project_onto(system, self.basis, tuple(range(system.size)), MAX_TENSOR_MODES)
        return None

    def model(self, indices: tuple[int, ...], vectors: Columns) -> ReducedModel:
        """The reduced model on these modes and on the span of some further vectors."""
        if not vectors.size and self.table is not None:
            return _restricted(self.table, list(indices))
        model = project_span(self.system, self.basis, indices, vectors)
        # These labels stay as they are when a mode comes in.
        labels = ritz_labels(self.system.size, 0, model.size - len(indices))
        return dataclasses.replace(model, modes=(*indices, *labels))
