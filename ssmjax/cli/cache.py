"""Compiled code, kept between runs in a folder of the user's own."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

MOST_BYTES = 500_000_000
_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


def _entries(folder: Path, start: str = "") -> list[Path]:
    return [entry for entry in folder.glob("*-cache") if entry.name.startswith(start)]


def _private_folder() -> Path | None:
    """The cache's folder, if nobody else can have written its files, which are run as code."""
    try:
        folder = platformdirs.user_cache_path("ssmjax", appauthor=False)
        if not folder.is_absolute():
            return None
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid"):  # Windows keeps each user's folders private.
            status = folder.stat()
            if status.st_uid != os.getuid():
                return None
            if status.st_mode & 0o077:
                folder.chmod(status.st_mode & 0o700)
            for entry in _entries(folder) if status.st_mode & 0o022 else ():
                entry.unlink()
    except (OSError, RuntimeError):  # The second is for a user with no home.
        return None
    return folder


def _trim(folder: Path) -> None:
    """Remove what has gone unused for longest."""
    found = []
    for entry in _entries(folder):
        with contextlib.suppress(OSError):  # Another run may be trimming too.
            status = entry.stat()
            found.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    total = 0
    for _, size, entry in sorted(found, reverse=True):
        if (total := total + size) > MOST_BYTES:
            with contextlib.suppress(OSError):
                entry.unlink()


@contextlib.contextmanager
def _mending(folder: Path | None) -> Iterator[None]:
    """JAX warns of a damaged entry, and compiles it again, but would leave it for every run."""
    show = warnings.showwarning

    def mend(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (fault := _FAULT.match(str(message))):
            show(message, *details, **more)
        elif folder is not None:
            with contextlib.suppress(OSError):
                for entry in _entries(folder, f"{fault[2]}-"):
                    entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAULT.pattern)
        warnings.showwarning = mend
        yield


@contextlib.contextmanager
def _settings(**values: str | float) -> Iterator[None]:
    """JAX's settings of these names, changed for a while."""
    before = {name: getattr(jax.config, name) for name in values}
    try:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        reset_cache()


@contextlib.contextmanager
def compiled_code_kept(wanted: bool) -> Iterator[None]:
    """Keep compiled code in our own folder, unless the user has set up JAX's cache otherwise."""
    now = jax.config.values
    if wanted and (now["jax_compilation_cache_dir"] or not now["jax_enable_compilation_cache"]):
        with _mending(None):
            yield
    elif not wanted or (folder := _private_folder()) is None:
        with _settings(jax_enable_compilation_cache=False):
            yield
    else:
        settings = _settings(
            jax_compilation_cache_dir=str(folder),
            jax_persistent_cache_min_compile_time_secs=0.0,
            jax_persistent_cache_enable_xla_caches="none",
        )
        try:
            with settings, _mending(folder):
                yield
        finally:
            _trim(folder)
