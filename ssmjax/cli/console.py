"""What the command says: results on standard output, and all else on standard error."""

import contextlib
import enum
import math
import re
import sys
import warnings
from collections.abc import Iterator
from typing import SupportsFloat, TextIO

from ssmjax.cli.hertz import in_hertz, tables_in_hertz
from ssmjax.tables import Tabulated


class Exit(enum.IntEnum):
    DONE = 0
    FAILED = 1
    USAGE = 2
    INCOMPLETE = 3
    INTERRUPTED = 130


_VALUED = "mass|stiffness|damping|load|quadratic|cubic|layout|decimal|initial|fixed"
# The library's messages name a remedy in Python. Here it is a flag.
_AS_FLAGS = (
    (r"`read_system\(mass=\.\.\., stiffness=\.\.\.\)`", "--mass and --stiffness"),
    (r"`Forcing\(\.\.\., shape=\)` or `System\(\.\.\., load=\)`", "--load"),
    (rf"`({_VALUED})=False`", r"--\1 none"),
    (rf"`({_VALUED})='([^`]*)'`", r"--\1 '\2'"),
    (rf"`({_VALUED})=?`", r"--\1"),
    (r"`order=2`", "--order 2"),
    (r"`isolas=True`", "--isolas"),
    (r"with `read_mesh`", "with --material and --fixed"),
    (r"with `preload`", "with --preload"),
    (r"Give the damping with --damping,", "Pass --material-damping or --rayleigh,"),
    (r"Build it with `damping=MaterialDamping\(ratio, frequency\)`", "Pass --material-damping"),
    (r"`Rayleigh\(mass=2 \* ratio \* frequency\)`", "--rayleigh A 0, with A = 2 ratio frequency"),
    (r"`drop_damping_coupling=True`", "--drop-damping-coupling"),
    (r"`sparse=True`", "--sparse"),
    (r"`sparse=False`", "--no-sparse"),
    (r"(?<![\w/.-])`?max_(modes|points|step)\b`?(?![.=]\w)", r"--max-\1"),
    (r"`reduce`", "--accuracy"),
    (r"`method=HarmonicBalance\(\)`", "--method harmonic-balance"),
    (r"`Shooting\(\)`", "--method shooting"),
    (r" `project\(system, selection\)` takes their shapes", " reduced-model.npz has their shapes"),
)


def in_flags(message: object) -> str:
    """A message of the library's, with its remedies as the command's flags.

    >>> in_flags("Name it with `damping=`, or pass `damping=False`.")
    'Name it with --damping, or pass --damping none.'
    """
    text = str(message)
    for python, flag in _AS_FLAGS:
        text = re.sub(python, flag, text)
    return text


def _show(text: str, stream: TextIO) -> None:
    """A name from a file may hold control codes, or letters that the terminal has not."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


class Console:
    """Prints, and keeps the results and the warnings for the run's summary."""

    def __init__(self, hertz: bool = False) -> None:
        self.hertz = hertz
        self.record: list[str] = []

    def worded(self, value: object) -> str:
        """One of the library's results or messages, in the command's flags and unit."""
        if self.hertz:
            value = tables_in_hertz(value) if isinstance(value, Tabulated) else in_hertz(str(value))
        return in_flags(value)

    def frequency(self, *rates: SupportsFloat) -> str:
        """One frequency, or the ends of a range, in the command's unit."""
        unit, name = (math.tau, " Hz") if self.hertz else (1, "")
        return f"frequency {' to '.join(f'{float(rate) / unit:.6g}' for rate in rates)}{name}"

    def say(self, text: str) -> None:
        self.record.append(f"{text}\n")
        _show(f"{text}\n", sys.stdout)

    def progress(self, stage: str) -> None:
        _show(f"{stage} ...", sys.stderr)

    def complain(self, kind: str, message: object) -> None:
        line = f"ssmjax: {kind}: {' '.join(self.worded(message).splitlines())}"
        if f"{line}\n" not in self.record:
            self.record.append(f"{line}\n")
            _show(line, sys.stderr)

    @contextlib.contextmanager
    def catching_warnings(self) -> Iterator[None]:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: self.complain("warning", message)
            yield
