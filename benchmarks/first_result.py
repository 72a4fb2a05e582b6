"""The command's time to a first result, beside that of a released installation.

    python benchmarks/first_result.py RELEASED [--repeats 3]

RELEASED is the Python of an environment that has the release, or a folder for PYTHONPATH.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from _timing import machine

PLAIN = ("run", "curved-beam")
ACCURATE = (*PLAIN, "--accuracy", "0.01")
AGAIN = (*PLAIN, "--amplitude", "70")


class Installation(NamedTuple):
    python: str
    path: str


def seconds(installation, arguments, scratch, cache):
    """Wall and processor time, in a new process with JAX's defaults and this cache folder."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    environment |= dict.fromkeys(("XDG_CACHE_HOME", "HOME"), str(scratch / cache))
    environment |= {"PYTHONPATH": installation.path, "MPLCONFIGDIR": str(scratch / "fonts")}
    command = [installation.python, "-m", "ssmjax", *arguments]
    start, before = time.perf_counter(), os.times()
    subprocess.run(command, cwd=scratch, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("released")
    parser.add_argument("--repeats", type=int, default=1, help="the fastest of these is shown")
    options = parser.parse_args()
    given = os.path.abspath(options.released)
    old = Installation(sys.executable, given) if os.path.isdir(given) else Installation(given, "")
    new = Installation(sys.executable, str(Path(__file__).resolve().parents[1]))

    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        # Python's byte code and Matplotlib's list of fonts belong to the installation.
        for one in (old, new):
            seconds(one, ["--version"], scratch, "unused")
        fonts = os.environ | {"MPLCONFIGDIR": str(scratch / "fonts")}
        subprocess.run([sys.executable, "-c", "import matplotlib.pyplot"], env=fonts, check=True)
        # The second run finds the cache of the first.
        jobs = (PLAIN, "plain"), (AGAIN, "plain"), (ACCURATE, "accurate")
        rounds = [
            [
                seconds(one, arguments, scratch, f"{name}-{cache}-{repeat}")
                for arguments, cache in jobs
                for name, one in (("old", old), ("new", new))
            ]
            for repeat in range(options.repeats)
        ]
    best = list(map(min, zip(*rounds, strict=True)))
    print(f"{'ssmjax':50} released s    now s  ratio  processor ratio")
    caches = "empty cache", "second run", "empty cache"
    for (arguments, _), cache, released, now in zip(
        jobs, caches, best[::2], best[1::2], strict=True
    ):
        print(
            f"{' '.join(arguments) + ', ' + cache:50} {released[0]:10.1f} {now[0]:8.1f} "
            f"{now[0] / released[0]:6.2f} {now[1] / released[1]:16.2f}"
        )


if __name__ == "__main__":
    main()
