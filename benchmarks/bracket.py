"""The whole job on a steel bracket, from its mesh file to its curve at an accuracy of 1e-3.

    python benchmarks/bracket.py MESH

The mesh is in millimetres, with a group "root".
"""

import sys

import jax
from _processes import peak_gigabytes
from _timing import machine, seconds

import ssmjax as sj


def solid(mesh):
    return sj.models.solid(mesh, 2.1e5, 0.3, 7.8e-9, "root", sj.Rayleigh(mass=7.1))


def main():
    jax.config.update("jax_enable_x64", True)
    print(machine())
    shaker = sj.Forcing(1.2e5, (677.0, 741.0))
    reading, mesh = seconds(lambda: sj.io.read_mesh(sys.argv[1]))
    building, part = seconds(lambda: solid(mesh))
    reducing, model = seconds(lambda: sj.reduce(part, shaker, 1e-3, progress=False))
    following, branch = seconds(lambda: sj.forced_response(model, shaker, progress=False))
    balance = sj.HarmonicBalance()
    balancing, other = seconds(lambda: sj.forced_response(model, shaker, balance, progress=False))
    print(*branch.orbits_at(700.0))
    print(
        model,
        branch,
        *(f"Peak rms {b.peak().rms:.7g}, all stable: {b.stable.all()}" for b in (branch, other)),
        sep="\n",
    )
    print(
        f"{part.size} DOFs, with compilation: {reading + building:.0f} s to read and build, "
        f"{reducing:.0f} s to reduce, {following:.0f} s for the curve by shooting or "
        f"{balancing:.0f} s by harmonic balance, {peak_gigabytes():.1f} GB"
    )


if __name__ == "__main__":
    main()
