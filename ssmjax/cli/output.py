"""The folder of results, and the files in it."""

import contextlib
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ssmjax import io, plot
from ssmjax.cli.readings import Output, output_columns
from ssmjax.cli.solids import solid_nodes
from ssmjax.errors import InputError
from ssmjax.forces import Polynomial
from ssmjax.io import write_csv
from ssmjax.modal import ReducedModel
from ssmjax.plot import GREY
from ssmjax.response import Branch, Orbit
from ssmjax.selection import Selection
from ssmjax.system import System

# Every name that a run may write. Nothing else in the folder is ever touched.
FILES = (
    "response.csv", "response.png", "response.npz", "orbit.csv", "orbit.png", "orbit.npz",
    "backbone.csv", "peak.vtu", "curvature.png", "modes.png", "reduced-model.npz", "summary.txt",
)  # fmt: skip
_MOST_MODES_DRAWN = 16
_ORBIT_SAMPLES = 256


class Results(NamedTuple):
    """`displacement` is a solid's, at its peak."""

    system: System
    selection: Selection | None
    model: System | ReducedModel
    response: Branch | Orbit
    outputs: list[Output]
    backbone: Branch | None
    displacement: np.ndarray | None


def _earlier(folder: Path) -> list[Path]:
    return [folder / name for name in FILES if os.path.lexists(folder / name)]


def _refuse_earlier(folder: Path) -> None:
    if earlier := _earlier(folder):
        raise InputError(
            f"{folder} holds earlier results, such as {earlier[0].name}. Pass --overwrite to "
            "replace them, or name another folder with --out."
        )


def _claim(out: str | None, stem: str, overwrite: bool) -> tuple[Path, bool]:
    """The folder, and whether it is new."""
    folder = Path(f"{stem}-results" if out is None else os.path.expanduser(out))
    for count in itertools.count(2):
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            if out is not None or overwrite:
                break
            folder = Path(f"{stem}-results-{count}")
        else:
            return folder, True
    if not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder. Name another with --out.")
    if not overwrite:
        _refuse_earlier(folder)
    return folder, False


@contextlib.contextmanager
def results_folder(out: str | None, stem: str, overwrite: bool) -> Iterator[tuple[Path, Path]]:
    """The folder, and a draft inside it whose files move up once the run has ended well.

    So a folder that cannot be written shows before the work starts, and a run that fails leaves
    earlier results as they were.
    """
    folder, new = _claim(out, stem, overwrite)
    draft = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))
    try:
        yield folder, draft
        if not overwrite:
            _refuse_earlier(folder)
        # A plot that this run does not make would pass for one of its results.
        stale = [path for path in _earlier(folder) if not (draft / path.name).exists()]
        for path in _earlier(draft):
            path.replace(folder / path.name)
        for path in stale:
            path.unlink()
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        if new:
            with contextlib.suppress(OSError):
                folder.rmdir()  # Only if it is empty.


def _write_orbit(path: Path, orbit: Orbit, outputs: list[Output], every_dof: bool) -> None:
    """One row for each time."""
    times = np.arange(_ORBIT_SAMPLES) * float(orbit.period) / _ORBIT_SAMPLES
    displacements = np.asarray(orbit.displacement(times))
    dofs = displacements if every_dof else displacements[:, :0]
    names = ["time", *(f"q{dof}" for dof in range(dofs.shape[1]))]
    names += [f"output_{number + 1}" for number in range(len(outputs))]
    rows = np.column_stack([times, dofs, *(output.history(displacements) for output in outputs)])
    np.savetxt(path, rows, "%.10g", ",", header=",".join(names), comments="")


def _write_curve(path: Path, branch: Branch, outputs: list[Output]) -> None:
    with open(path, "wb") as file:
        write_csv(file, branch, output_columns(branch, outputs))


def _draw_curve(branch: Branch, results: Results, hertz: bool) -> Any:
    ax, shown = None, results.outputs or [Output("response" if results.backbone else "", None)]
    for name, value in shown:
        ax = plot.response(branch, output=value, hertz=hertz, label=name or None, ax=ax)
    for place, (_, value) in enumerate(shown if results.backbone else ()):
        look = {"label": None if place else "backbone", "color": GREY, "linewidth": 0.8}
        plot.response(results.backbone, output=value, hertz=hertz, ax=ax, **look)
    return ax


def _draw_orbit(orbit: Orbit, outputs: list[Output]) -> Any:
    ax = None
    for name, value in outputs or [Output("", None)]:
        ax = plot.orbit(orbit, value, label=name or None, ax=ax)
    return ax


def write_results(folder: Path, title: str, results: Results, hertz: bool) -> None:
    import matplotlib.pyplot as plt

    def save(name: str, ax: Any) -> None:
        ax.figure.suptitle(title, parse_math=False)
        ax.figure.savefig(folder / name, dpi=150)
        plt.close(ax.figure)

    plt.switch_backend("agg")
    system, selection, model, response, outputs, backbone, displacement = results
    if isinstance(response, Branch):
        _write_curve(folder / "response.csv", response, outputs)
        io.save(folder / "response.npz", response)
        save("response.png", _draw_curve(response, results, hertz))
    else:
        _write_orbit(folder / "orbit.csv", response, outputs, not (outputs and solid_nodes(system)))
        io.save(folder / "orbit.npz", response)
        save("orbit.png", _draw_orbit(response, outputs))
    if backbone is not None:
        _write_curve(folder / "backbone.csv", backbone, outputs)
    if displacement is not None:
        io.save(folder / "peak.vtu", (system, displacement))
    if selection is not None and any(step.curvature is not None for step in selection.rounds):
        save("curvature.png", plot.curvature(selection, hertz=hertz))
    if isinstance(model, ReducedModel):
        if model.size <= _MOST_MODES_DRAWN:
            save("modes.png", plot.modes(system, model, hertz=hertz))
        if isinstance(model.force, Polynomial):
            io.save(folder / "reduced-model.npz", model)
