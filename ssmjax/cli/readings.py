"""What is read off a response: the outputs that the flags name, and the peak of a solid."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

import ssmjax as sj
from ssmjax.cli.arguments import Point
from ssmjax.errors import InputError
from ssmjax.fem import SolidNodes

_SAMPLES = 32


class Output(NamedTuple):
    """`value` is a DOF's index or a probe."""

    name: str
    value: Any

    def history(self, displacements: Float[np.ndarray, "times n"]) -> Float[np.ndarray, " times"]:
        if isinstance(self.value, int):
            return displacements[:, self.value]
        return displacements @ np.asarray(self.value)


def _listed(point: Any) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def _dof(system: sj.System, number: int) -> Output:
    if number > system.size:
        raise InputError(
            f"--output has DOF {number}, but the numbers end at {system.size}. Supports have none."
        )
    name, origin = f"DOF {number}", system.origin
    if origin is not None and origin.labels is not None:
        name += " (node {}, direction {})".format(*origin.labels[origin.rows[number - 1]])
    elif origin is not None and origin.rows[number - 1] != number - 1:
        name += f" (row {origin.rows[number - 1] + 1} of the file, from 1)"
    return Output(name, number - 1)


def find_outputs(system: sj.System, wanted: list[int | Point]) -> list[Output]:
    outputs = []
    for one in wanted:
        if isinstance(one, int):
            outputs.append(_dof(system, one))
        else:
            direction = one.direction if isinstance(one.direction, str) else _listed(one.direction)
            outputs.append(Output(f"{direction} at {_listed(one.place)}", sj.probe(system, *one)))
    return outputs


def output_columns(branch: sj.Branch, outputs: list[Output]) -> dict[str, np.ndarray]:
    readings = [sj.observe(branch, output.value) for output in outputs]
    return {
        f"{name}_{number}": np.asarray(getattr(reading, name))
        for number, reading in enumerate(readings, 1)
        for name in ("peak", "mean", "phase")
    }


def describe_output(orbit: sj.Orbit, output: Output) -> str:
    reading = sj.observe(orbit, output.value)
    return (
        f"peak {float(reading.peak):.6g}, mean {float(reading.mean):.6g}, "
        f"phase lag {float(reading.phase):.4g} rad"
    )


def _node_distances(mesh: SolidNodes, q: Any) -> Float[np.ndarray, " nodes"]:
    return np.linalg.norm(np.pad(q, (0, 1))[np.asarray(mesh.translations)], axis=1)


def furthest_displacement(mesh: SolidNodes, orbit: sj.Orbit) -> Float[np.ndarray, " n"]:
    """The displacement at the instant when some node is furthest from its place."""
    middle, reach = 0.0, float(orbit.period) / 2
    for _ in range(3):
        times = middle + np.linspace(-reach, reach, _SAMPLES)
        displacements = np.asarray(orbit.displacement(times))
        best = np.argmax([_node_distances(mesh, q).max() for q in displacements])
        middle, reach = times[best], times[1] - times[0]
    return displacements[best]


def describe_displacement(system: sj.System, mesh: SolidNodes, q: np.ndarray) -> str:
    distances = _node_distances(mesh, q)
    place = _listed(np.asarray(mesh.coordinates)[distances.argmax()])
    return (
        f"In peak.vtu the node at {place} moves furthest, by {distances.max():.6g}. The largest "
        f"von Mises stress at that instant is {np.asarray(sj.stress(system, q)).max():.4g}."
    )
