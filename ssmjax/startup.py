"""Keeping Python's garbage collector from slowing down the import of JAX and SciPy."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Imports make many objects that last, and each collection would visit them all again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            # This moves them to the oldest generation, without a visit.
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()
