"""The system that the options name: an example, or the user's files."""

import difflib
import os
from argparse import ArgumentTypeError, Namespace
from collections import Counter
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np

import ssmjax as sj
from ssmjax.cli.arguments import flag, indices_from
from ssmjax.cli.examples import EXAMPLES, Example
from ssmjax.cli.solids import from_deck, from_mesh, solid_nodes
from ssmjax.errors import InputError
from ssmjax.forces import ModalDamping, Polynomial, Rayleigh
from ssmjax.io import as_path, format_of
from ssmjax.system import System

_OPTIONAL_PARTS = ("damping", "load", "quadratic", "cubic")
_MATRIX_FLAGS = ("mass", "stiffness", *_OPTIONAL_PARTS, "layout", "decimal")
_MESH_FLAGS = ("material", "order")


class Source(NamedTuple):
    """`name` is for titles, and `stem` for the folder of results."""

    name: str
    stem: str
    example: Example | None
    files: dict[str, Any]
    kind: Literal["example", "matrices", "mesh", "deck"]


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """Those of these options that the user passed."""
    values = {name: getattr(options, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _kind_of(files: dict[str, Any], options: Namespace) -> Literal["matrices", "mesh", "deck"]:
    alone = "path" in files and not files.keys() & {"mass", "stiffness"}
    form = format_of(as_path(files["path"])) if alone else None
    if not alone or not (form or options.material):
        for name in given(options, *_MESH_FLAGS, "direction"):
            raise InputError(f"{flag(name)} is for a mesh, and these are matrices. Leave it out.")
        return "matrices"
    for name, value in files.items():
        if name != "path" and (name, value) != ("damping", "none"):
            raise InputError(
                f"{flag(name)} is for matrices, and {files['path']} is a mesh. Its load is set by "
                "--direction, and its damping by --rayleigh or --damping-ratio."
            )
    return "deck" if form == "deck" and options.material is None else "mesh"


def find_source(options: Namespace) -> Source:
    """Settle what is to be read, and read nothing yet."""
    words, files = options.model, given(options, *_MATRIX_FLAGS)
    if len(words) == 1 and words[0] in EXAMPLES:
        if files := files | given(options, *_MESH_FLAGS, "fixed"):
            raise InputError(
                f"{flag(next(iter(files)))} is for files, and {words[0]} is built in. Leave it "
                f"out, or write ./{words[0]} for a file of that name."
            )
        return Source(words[0], words[0], EXAMPLES[words[0]], {}, "example")
    if options.elements is not None:
        raise InputError("--elements is for the built-in beams and panel. Leave it out.")
    if len(words) == 2 and not files.keys() & {"mass", "stiffness"}:
        files |= {"mass": words[0], "stiffness": words[1]}
    elif len(words) == 1:
        if not os.path.exists(os.path.expanduser(words[0])):
            near = difflib.get_close_matches(words[0], EXAMPLES, 1)
            remedy = f"Check the path, or choose one of {', '.join(EXAMPLES)}."
            remedy = f"Did you mean {near[0]}?" if near else remedy
            raise InputError(f"There is no file or example named {words[0]}. {remedy}")
        files["path"] = words[0]
    elif words or not files.keys() >= {"mass", "stiffness"}:
        raise InputError(
            f"Name one model: an example ({', '.join(EXAMPLES)}), a file, or --mass and "
            "--stiffness with a file for each."
        )
    name = files.get("path") or f"mass {files['mass']}, stiffness {files['stiffness']}"
    stem = os.path.splitext(os.path.basename(files.get("path") or files["stiffness"]))[0]
    return Source(name, stem, None, files, _kind_of(files, options))


def _chosen_damping(options: Namespace) -> Rayleigh | ModalDamping | None:
    chosen = given(options, "rayleigh", "damping_ratio")
    if "rayleigh" in chosen:
        return Rayleigh(*chosen["rayleigh"])
    return ModalDamping(chosen["damping_ratio"]) if chosen else None


def _part(role: str, text: str) -> Any:
    if text == "none":
        return False
    names = tuple(text.split(","))
    is_pair = role in ("quadratic", "cubic") and len(names) == 2 and not os.path.exists(text)
    return names if is_pair else text


def _fixed_rows(words: list[str]) -> list[int] | bool:
    try:
        return words != ["none"] and list(indices_from(",".join(words), "row"))
    except ArgumentTypeError as error:
        raise InputError(f"--fixed: {error}.") from None


def _from_matrices(
    source: Source, options: Namespace, needed: tuple[str, ...], damping: Any
) -> System:
    files = dict(source.files)
    for role in _OPTIONAL_PARTS:
        if role not in needed or role in files:
            files[role] = _part(role, files.get(role, "none"))
    if damping is not None:
        files["damping"] = damping
    if options.fixed is not None:
        files["fixed"] = _fixed_rows(options.fixed)
    return sj.io.read_system(**files)


def _from_example(example: Example, name: str, options: Namespace, damping: Any) -> System:
    mesh, directions = given(options, "elements"), example.mesh_directions
    if mesh and np.size(mesh["elements"]) > directions:
        remedy = "Pass one number." if directions else "Leave it out."
        raise InputError(f"--elements does not fit {name}. {remedy}")
    system = example.build(**mesh)
    return eqx.tree_at(lambda s: s.damping, system, damping) if damping else system


def build(source: Source, options: Namespace, *, modes_only: bool = False) -> System:
    """With `modes_only`, what a file's frequencies do not need cannot stand in their way."""
    damping: Any = _chosen_damping(options)
    if damping is None and (modes_only or options.damping == "none"):
        damping = False
    if source.example is not None:
        system = _from_example(source.example, source.name, options, damping)
    elif source.kind == "matrices":
        needed = () if modes_only and options.preload is None else _OPTIONAL_PARTS
        system = _from_matrices(source, options, needed, damping)
    else:
        system = (from_deck if source.kind == "deck" else from_mesh)(source.name, options, damping)
    if options.direction is not None:
        system = eqx.tree_at(lambda s: s.load, system, sj.body_load(system, options.direction))
    if system.load is None and (options.preload is not None or not modes_only):
        raise InputError("The model has no load. Name its variable or its file with --load.")
    if options.preload is None:
        return system
    return sj.preload(system, options.preload * np.asarray(system.load))


def notes(system: System, options: Namespace) -> list[str]:
    """What a reader removed, and what the system stands about."""
    lines = [system.origin.message] if system.origin is not None and system.origin.message else []
    if options.preload is not None:
        lines.append(
            f"Preloaded by {options.preload:g} times the load. Displacements are from that "
            "equilibrium."
        )
    return lines


def describe(source: Source, system: System) -> str:
    """One line, from which a part that was not found in a file shows."""
    terms = ["quadratic", "cubic"]
    if isinstance(system.force, Polynomial):
        terms = [term for term in terms if getattr(system.force, term) is not None]
    force = f"{' and '.join(terms)} force" if terms else "no nonlinear force"
    if (mesh := solid_nodes(system)) is not None:
        counts: Counter[str] = Counter()
        for kind, rows in mesh.blocks:
            counts[kind] += len(rows)
        force = f"a solid of {' and '.join(f'{n} {kind}' for kind, n in counts.items())} cells"
    kinds: dict[type, str] = {Rayleigh: "Rayleigh damping", ModalDamping: "modal damping"}
    values = [leaf for leaf in jax.tree.leaves(system.damping) if leaf.dtype.kind == "f"]
    damping = kinds.get(type(system.damping), "damping matrix")
    damping = damping if any(np.asarray(leaf).any() for leaf in values) else "no damping"
    return f"{source.name}: {system.size} DOFs, {damping}, {force}."
