"""Saving results, and loading them in this or any later release."""

from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ssmjax.errors import InputError, warn
from ssmjax.io.files import PathLike, as_path, reading, replacing
from ssmjax.io.meshes.vtu import write_vtu
from ssmjax.io.numpy_files import npz_variables
from ssmjax.io.results import stored_results as stored
from ssmjax.io.results.export import write_csv, write_mat
from ssmjax.io.results.record import Arrays, Record
from ssmjax.io.results.stored_branch import pack_branch, unpack_branch
from ssmjax.manifold import Curvature
from ssmjax.modal import ReducedModel
from ssmjax.numerics import FLOAT64_REMEDY, is_eager, is_traced
from ssmjax.reduction import Reduction
from ssmjax.response import Branch, Orbit
from ssmjax.selection import Selection

FORMAT_VERSION = 2


class _Kind(NamedTuple):
    of: type
    pack: Callable[[Any], Arrays]
    unpack: Callable[[Record], Any]


# A subclass comes before its base.
_KINDS = {
    "curvature": _Kind(Curvature, stored.pack_curvature, stored.unpack_curvature),
    "selection": _Kind(Selection, stored.pack_selection, stored.unpack_selection),
    "reduction": _Kind(Reduction, stored.pack_reduction, stored.unpack_reduction),
    "reduced_model": _Kind(ReducedModel, stored.pack_model, stored.unpack_model),
    "orbit": _Kind(Orbit, stored.pack_orbit, stored.unpack_orbit),
    "branch": _Kind(Branch, pack_branch, unpack_branch),
}
_EXPORTS = {".csv": write_csv, ".mat": write_mat}


def save(path: PathLike, value: Any) -> None:
    """Write a selection, a curvature, a polynomial reduced model, an orbit or a branch.

    The file is an `.npz` without pickle, which `load` opens in every later release. A branch may
    also go to a name that ends in `.csv` or `.mat`, for other programs. A `.vtu`, for ParaView,
    takes `(system, q)` with one displacement or columns of them, and holds their stresses too. An
    earlier file of that name is replaced, but only once the new one is whole.

    >>> import pathlib, tempfile
    >>> import ssmjax as sj
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.npz")
    ...     save(path, sj.project(sj.models.three_mass(), [0, 2]))
    ...     load(path).modes
    (0, 2)
    """
    path = as_path(path)
    if is_traced(value) or not is_eager():
        raise InputError("`save` needs numbers. Call it outside `jit`, `vmap` and `grad`.")
    if path.suffix.lower() == ".vtu":
        with replacing(path) as file:
            return write_vtu(file, value)
    name = next((name for name, kind in _KINDS.items() if isinstance(value, kind.of)), None)
    if name is None:
        raise InputError(
            f"A {type(value).__name__} cannot be saved. Pass a selection, a curvature, a reduced "
            "model, an orbit or a branch; or `(system, q)`, with a name that ends in .vtu."
        )
    export = _EXPORTS.get(path.suffix.lower())
    if export is not None and name != "branch":
        raise InputError(f"Only a branch exports to {path.suffix}. End the name in .npz.")
    with replacing(path) as file:
        if export is not None:
            export(file, value)
            return
        about = {"ssmjax_format": FORMAT_VERSION, "kind": name, "written_by": version("ssmjax")}
        arrays: dict[str, Any] = about | _KINDS[name].pack(value)
        np.savez_compressed(file, **arrays)


def _record(path: Path) -> Record:
    with open(path, "rb") as file:
        zipped = b"PK".startswith(file.read(2))
    record = Record(npz_variables(path) if zipped else {})
    if "ssmjax_format" not in record.variables:
        raise InputError(
            "it is not an .npz from `io.save`. Read a model with `io.read_system`; a branch in "
            "CSV or .mat, like a .vtu, is for other programs."
        )
    found = record.get("ssmjax_format", "int")
    if found > FORMAT_VERSION:
        raise InputError(
            f"it is in a newer format, version {found}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade ssmjax."
        )
    return record


def load(path: PathLike, *, model: Any = None) -> Any:
    """The result that `save` wrote. Nothing in the file is run as code.

    Args:
        model: For a branch whose force was a Python function, the system or reduced model that it
            came from. Without it such a branch has its arrays and bifurcations, but no orbits.
    """
    path = as_path(path)
    with reading(path):
        record = _record(path)
        name = record.get("kind", "text")
        if name not in _KINDS:
            raise InputError(f"it holds a {name[:40]!r}, from a newer release. Upgrade ssmjax.")
        value = unpack_branch(record, model) if name == "branch" else _KINDS[name].unpack(record)
    if record.has_float64 and jax.dtypes.canonicalize_dtype(float) != np.float64:
        warn(f"{path} holds float64 numbers, which are rounded to float32. {FLOAT64_REMEDY}")
    return value
