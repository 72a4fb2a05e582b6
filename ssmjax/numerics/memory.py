"""How much memory there is, and refusing an eigenproblem that cannot fit in it."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax

from ssmjax.errors import InputError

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


def default_device() -> jax.Device:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def device_memory() -> float:
    """The bytes of the default device, which for a CPU are the machine's."""
    return (default_device().memory_stats() or {}).get("bytes_limit") or memory_limit()


def chunk_scale() -> int:
    """How many times a CPU's chunk of work, which fits its cache, the device takes at once."""
    return 1 if default_device().platform == "cpu" else max(int(device_memory() / 2**29), 1)


def require_memory(size: int, itemsize: int, count: int | None) -> None:
    """For `count` modes by Lanczos, or for the dense solver if that is None."""
    columns = _DENSE_COPIES * size if count is None else _SPARSE_COPIES * count
    needed, limit = columns * size * itemsize, memory_limit()
    if needed <= limit:
        return
    request = "A dense solve for all modes" if count is None else f"Finding {count} modes"
    raise InputError(
        f"{request} of {size} DOFs needs about {math.ceil(needed / 1e9):,} GB, and this machine "
        f"has {limit / 1e9:.0f} GB. Ask for the lowest few with `modal_basis(system, count=20)`, "
        "or reduce the system with `project(system, select_modes(system, forcing))`. Both take "
        "the sparse path, unless `sparse=False` is passed."
    )
