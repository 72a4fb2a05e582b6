"""The `ssmjax` command. Its flags and its files are described in docs/command-line.md."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

import jax

from ssmjax.cli.arguments import parse
from ssmjax.cli.cache import compiled_code_kept
from ssmjax.cli.console import Console, Exit
from ssmjax.cli.modes import list_modes
from ssmjax.cli.run import run
from ssmjax.errors import InputError
from ssmjax.startup import raise_at_interrupt

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, by default on `sys.argv`, and return its exit status."""
    if arguments is None:
        # The process is ours. Tracing makes many objects, and each collection would visit again
        # all that the imports made. Those at the exit would free only what the system frees anyway.
        gc.freeze()
        atexit.register(gc.freeze)
        gc.set_threshold(100_000)
        arguments = sys.argv[1:]
    options = parse(arguments)
    if options.command == "doctor":
        from ssmjax.cli.doctor import run as check_installation

        return check_installation()
    if jax.default_backend() != "tpu":  # A TPU has no dependable float64.
        jax.config.update("jax_enable_x64", True)
    console = Console(options.hz)
    try:
        raise_at_interrupt()
        with console.catching_warnings(), compiled_code_kept(not options.no_cache):
            return int((run if options.command == "run" else list_modes)(options, console))
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python's last flush would complain about it.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except InputError as error:
        console.complain("error", error)
    except OSError as error:
        console.complain("error", f"{error}. Check the folder, its rights and its free space.")
    except MemoryError:
        console.complain("error", "Out of memory. Use fewer modes, or a coarser mesh.")
    except KeyboardInterrupt:
        console.complain("error", "Interrupted.")
        return int(Exit.INTERRUPTED)
    return int(Exit.FAILED)
