"""The arch's compiled curve, and the compilation of a curve with its gradient, beside a release.

    python benchmarks/curves.py RELEASED

RELEASED is a folder for PYTHONPATH that holds the release.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from _timing import machine, measure, seconds

PAPERS_MODES = [0, 1, 2, 3, 4, 5, 6, 7, 11, 16]


def times():
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    import ssmjax as sj

    forcing, found = sj.Forcing(80.0, (115.0, 270.0)), {}
    model = sj.project(sj.models.beam(thickness=7e-3, rise=5e-3), PAPERS_MODES)
    for name, method in (("shooting", sj.Shooting()), ("harmonic balance", sj.HarmonicBalance())):
        timing = measure(lambda m=method: sj.forced_response(model, forcing, m, progress=False), 7)
        found |= {f"{name}, compiled": timing.best, f"{name}, compiling": timing.compile}

    def peak(rise):
        arch = sj.project(sj.models.beam(thickness=7e-3, rise=rise), PAPERS_MODES)
        return sj.forced_response(arch, forcing).peak().rms

    gradient = jax.jit(jax.value_and_grad(peak))
    found["jit of a curve with its gradient"] = seconds(lambda: gradient.lower(5e-3).compile())[0]
    return found


def times_of(folder):
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.check_output([sys.executable, __file__], env=environment))


def main():
    print(machine())
    # A shared machine's speed drifts, so the two take turns and each keeps its best.
    folders = Path(sys.argv[1]).resolve(), Path(__file__).resolve().parents[1]
    rounds = [[times_of(folder) for folder in folders] for _ in range(3)]
    for name in rounds[0][0]:
        old, new = (min(run[name] for run in runs) for runs in zip(*rounds, strict=True))
        each = ", ".join(f"{ours[name] / theirs[name]:.2f}" for theirs, ours in rounds)
        print(f"{name}: {new:.3g} s, {new / old:.2f} of the release's {old:.3g} s (rounds: {each})")


if __name__ == "__main__":
    main() if sys.argv[1:] else print(json.dumps(times()))
