"""The import of JAX and SciPy takes seconds. This keeps it short, and lets Ctrl-C end it well."""

import contextlib
import gc
import os
import signal
import sys
from collections.abc import Iterator

# The handler that `end_at_interrupt` has put aside.
_ENDING: list = []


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


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # Python is still looking for the module, and has not named it.
        return sys.orig_argv[-len(sys.argv)] in ("ssmjax", "-mssmjax")
    return any(os.path.basename(name) in ("ssmjax", "ssmjax.exe") for name in sys.argv[:1])


def end_at_interrupt() -> None:
    """In the command alone, until it is at work. An extension's import would garble the error."""

    def end(*_: object) -> None:
        os.write(2, b"ssmjax: error: Interrupted.\n")
        os._exit(130)

    if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        _ENDING.append(signal.signal(signal.SIGINT, end))


def raise_at_interrupt() -> None:
    while _ENDING:
        signal.signal(signal.SIGINT, _ENDING.pop())
