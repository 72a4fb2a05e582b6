"""The 10 lowest modes of solids over a tenfold range of size, with each installed sparse solver.

`python benchmarks/solvers.py sizes gradient` runs those cases, and `--bracket bracket_fine.msh`
reads that mesh and finds its modes.
"""

import argparse
import os

import jax
import numpy as np
from _processes import apart, peak_gigabytes
from _timing import machine, seconds

import ssmjax as sj
from ssmjax.numerics.cholesky import installed_solvers
from ssmjax.numerics.solvers import known_matrices

# A slab of 20-node bricks, with 13,000 to 140,000 DOFs.
SLAB, BRICKS = (0.3, 0.1, 0.01), ((36, 12, 2), (54, 18, 3), (88, 29, 4))


def slab(mesh):
    return sj.models.solid(mesh, 2.1e11, 0.3, 7800.0, fixed="x0", damping=sj.Rayleigh(mass=5.0))


def size_case(bricks):
    build, system = seconds(lambda: slab(sj.models.box(SLAB, bricks)))
    factor, pencil = seconds(lambda: known_matrices(system.M, system.K))
    modes, _ = seconds(lambda: sj.modal_basis(system, 10))
    loads = np.ones((system.size, 8))
    one, many = (seconds(lambda b=b: pencil.solve(b))[0] for b in (loads[:, 0], loads))
    print(
        f"  {system.size} DOFs: build and compile {build:.1f} s, factorise {factor:.1f} s, modes "
        f"{modes:.1f} s, {peak_gigabytes():.2f} GB; a solve {one:.3f} s, eight at once {many:.3f} s"
    )


def bracket_case(path):
    def modes():
        system = sj.models.solid(sj.io.read_mesh(path), 2.1e5, 0.3, 7.8e-9, fixed="root")
        return sj.modal_basis(system, 10)

    time, basis = seconds(modes)
    print(
        f"  {len(basis.shapes)} DOFs from the file: {time:.1f} s, {peak_gigabytes():.2f} GB "
        f"(target: 60 s and 4 GB), first mode {basis.frequencies[0] / (2 * np.pi):.5f} Hz"
    )


def gradient_case(bricks):
    mesh, random = sj.models.box(SLAB, bricks), np.random.default_rng(0)
    nodes = np.asarray(mesh.nodes)

    def frequency(nodes):
        return sj.modal_basis(slab(mesh.moved(nodes)), 1, sparse=True).frequencies[0]

    def curvature(nodes):
        system = slab(mesh.moved(nodes))
        return sj.curvature(sj.spectral_submanifold(system, [0], sparse=True)).total

    def best(function):
        # The first call compiles. Each design is new, so none finds its factorisation kept.
        designs = nodes * random.uniform(0.999, 1.001, (3, 1, 3))
        return min(seconds(lambda design=design: function(design))[0] for design in designs)

    for function in (frequency, curvature):
        value, slope = best(function), best(jax.grad(function))
        step = 1e-4 * nodes * np.array([1.0, -0.5, 0.7]) * nodes[:, :1] / SLAB[0]
        difference = (function(nodes + step) - function(nodes - step)) / 2
        error = abs(np.sum(jax.grad(function)(nodes) * step) / difference - 1)
        print(
            f"{function.__name__} by {len(nodes)} nodes: {slope:.1f} s, or {slope / value:.1f} "
            f"evaluations (target: at most 3), within {error:.0e} of a difference"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--bracket", metavar="PATH")
    options = parser.parse_args()
    cases = options.cases or ([] if options.bracket else ["sizes", "gradient"])
    print(machine())
    if "gradient" in cases:
        apart(gradient_case, BRICKS[0])
    for solver in installed_solvers() if "sizes" in cases or options.bracket else []:
        os.environ["SSMJAX_SOLVER"] = solver
        print(solver)
        for bricks in BRICKS if "sizes" in cases else []:
            apart(size_case, bricks)
        if options.bracket:
            apart(bracket_case, options.bracket)


if __name__ == "__main__":
    main()
