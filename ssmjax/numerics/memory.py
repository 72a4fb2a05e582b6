"""Refusing an eigenproblem that cannot fit in memory, before anything is allocated."""

import contextlib
import functools
import math
import os
from pathlib import Path

from ssmjax.errors import InputError
from ssmjax.numerics.matrices import DENSE_LIMIT
from ssmjax.numerics.operators import Operator

# How many arrays the size of the mode shapes each solver holds at once.
_DENSE_COPIES, _SPARSE_COPIES = 10, 8
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


@functools.cache
def memory_limit() -> float:
    """The bytes that this machine or its container has, or a generous guess."""
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        limit = 2**36
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limit = min(limit, int(Path(path).read_text()))
    return limit


def require_memory(mass: Operator, count: int | None) -> None:
    """For `count` modes by Lanczos, or for the dense solver if that is None."""
    size = mass.size
    if size <= DENSE_LIMIT:
        return
    columns = _DENSE_COPIES * size if count is None else _SPARSE_COPIES * count
    needed, limit = columns * size * mass.dtype.itemsize, memory_limit()
    if needed <= limit:
        return
    request = "A dense solve for all modes" if count is None else f"Finding {count} modes"
    raise InputError(
        f"{request} of {size} DOFs needs about {math.ceil(needed / 1e9):,} GB, and this machine "
        f"has {limit / 1e9:.0f} GB. Ask for the lowest few with `modal_basis(system, count=20)`, "
        "or reduce the system with `project(system, select_modes(system, forcing))`. Both take "
        "the sparse path, unless `sparse=False` is passed."
    )
