"""The orbits of a slow sweep."""

import dataclasses
import operator
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.continuation import Solution
from ssmjax.errors import InputError
from ssmjax.numerics import AnyArray, Flow, Whole, is_traced, on_device, small_kernel, take, to_host
from ssmjax.response.curves.problem import Problem
from ssmjax.response.orbit import Orbit
from ssmjax.tables import Table, Tabulated


def _of_each(name: str) -> property:
    return property(lambda track: getattr(track._orbits, name))


class Track(Tabulated, eqx.Module):
    """One orbit for each value that was given to `Branch.track`. `track[i]` is an `Orbit`.

    `frequency`, `amplitude`, `rms`, `stable`, `converged` and `error_estimate` are arrays of what
    each orbit has. Where the sweep has no stable orbit they are NaN or false.
    """

    _orbits: Orbit  # Along a leading axis, and without their shapes, which they share.
    _shapes: Float[Array, "n m"]
    _mass_shapes: Float[Array, "n m"]

    frequency = _of_each("frequency")
    amplitude = _of_each("amplitude")
    rms = _of_each("rms")
    stable = _of_each("stable")
    converged = _of_each("converged")
    error_estimate = _of_each("error_estimate")

    def _require_single(self) -> None:
        if self.rms.ndim > 1:
            raise InputError(
                "This is a batch of sweeps. Use it inside `jax.vmap`, or pick one with "
                "`jax.tree.map(lambda x: x[i], sweeps)`."
            )

    def __len__(self) -> int:
        self._require_single()
        return len(self.rms)

    def __iter__(self) -> Iterator[Orbit]:
        return (self[place] for place in range(len(self)))

    def __getitem__(self, index: Whole) -> Orbit:
        count = len(self)
        if not is_traced(index) and not -count <= (index := operator.index(index)) < count:
            raise IndexError(f"Index {index} is out of range for a sweep of {count} orbits.")
        orbit = jax.tree.map(on_device, take(to_host(self._orbits), index))
        return dataclasses.replace(orbit, shapes=self._shapes, mass_shapes=self._mass_shapes)

    def _tables(self) -> list[Table] | None:
        if is_traced(self) or self.rms.ndim > 1:
            return None
        names = "frequency", "amplitude", "rms"
        columns = np.stack([getattr(self, name) for name in names], 1)
        rows = [[f"{x:.6g}" for x in row] for row in columns]
        return [Table(f"Slow sweep through {len(self)} values", names, rows)]


_Items = tuple[Solution, Float[AnyArray, "*values"], Bool[AnyArray, "*values"]]


def _orbit(problem: Problem, item: _Items) -> Orbit:
    solution, value, wanted = item
    orbit = problem.orbit(solution, value, pinned=np.True_, wanted=wanted)
    none = on_device(np.zeros((0, problem.equations.size)), problem.shapes.dtype)
    return dataclasses.replace(orbit, shapes=none, mass_shapes=none)


@small_kernel
def _live_orbits(problem: Problem, items: _Items) -> Orbit:
    return jax.lax.map(lambda item: _orbit(problem, item), items)


def as_track(flow: Flow, problem: Problem, items: _Items) -> Track:
    """From the solutions, their values with any derivatives, and whether each was wanted."""
    if flow.grows and not is_traced((problem, items)):
        orbits = flow.map(lambda item: to_host(_orbit(problem, item)), to_host(items))
    else:
        orbits = _live_orbits(problem, items)
    return Track(jax.tree.map(on_device, orbits), problem.shapes, problem.mass_shapes)
