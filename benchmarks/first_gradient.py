"""The time to a first gradient, and to later ones, beside those of a release.

    python benchmarks/first_gradient.py RELEASED [--job NAME] [--repeats 3]

RELEASED is a folder for PYTHONPATH that holds the release.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from _timing import machine

import ssmjax as sj

PAPERS_MODES = [0, 1, 2, 3, 4, 5, 6, 7, 11, 16]
THICKNESS = 7e-3
LATER_CALLS = 3


def coefficient(thickness):
    return sj.normal_form(sj.models.beam(thickness), [0], 3).coefficient((2, 1)).imag


def peak(thickness):
    arch = sj.project(sj.models.beam(thickness, rise=5e-3), PAPERS_MODES)
    return sj.forced_response(arch, sj.Forcing(80.0, (115.0, 270.0)), progress=False).peak().rms


def solid():
    """The cantilever of normal_form.py, with 4,920 DOFs."""
    import normal_form

    return jax.grad(normal_form.peak), np.asarray(normal_form.MESH.nodes)


# Each job's gradient and design, and the most that its first call may take of the release's time.
JOBS = {
    "coefficient": (lambda: (jax.grad(coefficient), THICKNESS), 0.4),
    "peak": (lambda: (jax.grad(peak), THICKNESS), 0.4),
    "jit": (lambda: (jax.jit(jax.grad(peak)), THICKNESS), 0.4),
    "solid": (solid, 0.5),
}


def run(job):
    """The wall and processor time of the first call and of the fastest later one."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    (gradient, design), times = JOBS[job][0](), []
    for call in range(1 + LATER_CALLS):
        start = time.perf_counter(), time.process_time()
        # Each call gets its own design, or it would find the last call's factorisation and modes.
        found = np.asarray(gradient(design * (1 + 1e-9 * call)))
        times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
    return {"times": [times[0], np.min(times[1:], 0).tolist()], "gradient": found.ravel().tolist()}


def apart(job, folder):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, __file__, "--job", job]
    return json.loads(subprocess.check_output(command, env=environment | {"PYTHONPATH": folder}))


def compare(job, released, repeats):
    # A shared machine's speed drifts, so the two take turns and each keeps its best.
    folders = os.path.abspath(released), str(Path(__file__).resolve().parents[1])
    rounds = [[apart(job, folder) for folder in folders] for _ in range(repeats)]
    old, new = np.min([[one["times"] for one in pair] for pair in rounds], 0)
    theirs, ours = (np.array(one["gradient"]) for one in rounds[0])
    gap = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    for call, target, before, now in zip(
        ("first", "later"), (JOBS[job][1], 1), old, new, strict=True
    ):
        wall, processor = now / before
        print(
            f"{job + ', ' + call:20} {before[0]:10.3g} {now[0]:8.3g} {wall:6.2f} {target:7.2f} "
            f"{before[1]:21.3g} {now[1]:8.3g} {processor:6.2f} {gap:19.0e}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("released", nargs="?", help="without it, one job's raw times are printed")
    parser.add_argument("--job", choices=JOBS, help="by default, all of them")
    parser.add_argument("--repeats", type=int, default=1, help="the fastest of these is shown")
    options = parser.parse_args()
    if options.released is None:
        if options.job is None:
            parser.error("give the release's folder, or a job")
        print(json.dumps(run(options.job)))
        return
    print(machine())
    print(
        f"{'gradient':20} released s    now s  ratio  target  processor: released s    now s  ratio"
        "  gradients differ by"
    )
    for job in [options.job] if options.job else JOBS:
        compare(job, options.released, options.repeats)


if __name__ == "__main__":
    main()
