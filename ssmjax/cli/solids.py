"""A solid from a mesh or a deck, as the flags describe it."""

import re
from argparse import Namespace
from collections.abc import Collection
from typing import Any

from ssmjax import io, models
from ssmjax.errors import InputError
from ssmjax.fem import SolidNodes
from ssmjax.system import System

_MOST_LISTED = 100


def solid_nodes(system: System) -> SolidNodes | None:
    mesh = getattr(system.force, "mesh", None)
    return mesh if isinstance(mesh, SolidNodes) else None


def _supports(words: list[str], groups: Collection[str] = ()) -> dict[str, str]:
    """
    >>> _supports(["root,mirror:y", "mirror:z"])
    {'root': 'xyz', 'mirror': 'yz'}
    """
    supports: dict[str, str] = {}
    for word in [] if words == ["none"] else words:
        for name in [word] if word in groups else map(str.strip, word.split(",")):
            match = None if name in groups else re.fullmatch(r"(.+):([xyzXYZ]{1,3})", name)
            name, directions = match.groups() if match else (name, "xyz")
            supports[name] = supports.get(name, "") + directions
    return supports


def from_deck(path: str, options: Namespace, damping: Any) -> System:
    fixed = None if options.fixed is None else _supports(options.fixed) or False
    return io.read_system(path, damping=damping, fixed=fixed, order=options.order)


def from_mesh(path: str, options: Namespace, damping: Any) -> System:
    mesh = io.read_mesh(path)
    groups = list(mesh.groups)
    needs = []
    if options.material is None:
        needs.append("Give its material with --material E NU RHO.")
    if options.fixed is None:
        needs.append("Name its supports with --fixed GROUP, or pass --fixed none for a free body.")
    if needs:
        listed = ", ".join(map(repr, groups[:_MOST_LISTED])) + ", ..." * (
            len(groups) > _MOST_LISTED
        )
        found = f"the groups {listed}" if groups else "no groups; name some in the mesher"
        raise InputError(f"{path} is a mesh with {found}. {' '.join(needs)}")
    modulus, ratio, density = options.material
    fixed = _supports(options.fixed, groups) or None
    return models.solid(mesh, modulus, ratio, density, fixed, damping or None, options.order or 2)
