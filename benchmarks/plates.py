"""Mode selection on plates of 1,000 to a million DOFs, beside a dense SciPy eigen-solve.

Each case runs in a process of its own with no compilation cache, so that its peak memory and its
compilation are its own. Name cases to run only those: `python benchmarks/plates.py large gradient`.
`million` runs only when it is named. `--released FOLDER` also builds and selects the large plate
with the ssmjax that `pip install --target FOLDER` put there.
"""

import argparse
import itertools
import sys

import jax
import numpy as np
import scipy.linalg
from _processes import apart, peak_gigabytes
from _timing import machine, seconds

import ssmjax as sj

MESHES = {"small": (10, 8), "medium": (32, 26), "large": (105, 80)}
MILLION = (326, 256)
# The peak deflection is about one thickness.
FORCING = sj.Forcing(500.0, (180.0, 420.0))


def plate(elements, thickness=0.01):
    return sj.models.panel(1.3, 1.0, thickness, elements=elements, damping_modulus=1e7)


def select(elements, thickness):
    system = plate(elements, thickness)
    return system, sj.select_modes(system, initial=[0, 1], sparse=True)


def selection_case(elements):
    time, (system, _) = seconds(lambda: select(elements, 0.01))
    print(f"{system.size} DOFs: build and select {time:.1f} s, {peak_gigabytes():.2f} GB")
    return time


def sparse_case(elements):
    first, (system, selection) = seconds(lambda: select(elements, 0.01))
    memory, size = peak_gigabytes(), system.size
    curve, branch = seconds(lambda: sj.forced_response(sj.project(system, selection), FORCING))
    assert branch.complete
    found = selection.rounds[0].curvature
    print(
        f"{size} DOFs, sparse: build and select {first:.1f} s, {memory:.2f} GB "
        f"({len(found.slaves)} slaves, total {found.total:.5f}, {len(selection.modes)} modes); "
        f"project and trace the curve {curve:.1f} s, {peak_gigabytes():.2f} GB"
    )
    del system, branch
    # Another thickness is compiled already, but needs its own factorisation.
    again, _ = seconds(lambda: select(elements, 0.0101))
    print(f"{size} DOFs, sparse: build and select once compiled {again:.1f} s")
    return size, again


def dense_case(elements):
    system = plate(elements)
    matrices = [
        np.asarray(matrix.todense() if hasattr(matrix, "todense") else matrix)
        for matrix in (system.stiffness, system.mass)
    ]
    time, _ = seconds(lambda: scipy.linalg.eigh(*matrices))
    print(f"{system.size} DOFs, scipy.linalg.eigh alone: {time:.1f} s, {peak_gigabytes():.2f} GB")


def gradient_case(elements):
    def total(thickness):
        return sj.curvature(sj.spectral_submanifold(plate(elements, thickness), [0, 1])).total

    def best(function):
        # Each design is new, so no call finds its factorisation in the cache.
        designs = thickness * random.uniform(0.999, 1.001, (4, 1, 1))
        return min(seconds(lambda design=design: function(design))[0] for design in designs)

    random = np.random.default_rng(0)
    thickness = random.uniform(0.009, 0.011, elements)
    value, slope = best(total), best(jax.grad(total))
    gradient, errors = jax.grad(total)(thickness), []
    for step in 1e-4 * thickness * random.normal(size=(3, *elements)):
        difference = (total(thickness + step) - total(thickness - step)) / 2
        errors.append(abs(np.sum(gradient * step) / difference - 1))
    print(
        f"gradient by {thickness.size} thicknesses: {slope:.1f} s, or {slope / value:.1f} "
        f"evaluations (target: at most 3), within {max(errors):.0e} of differences"
    )


def beside_release(folder):
    ours = apart(selection_case, MESHES["large"])
    sys.path.insert(0, folder)  # A new process starts with this one's path.
    released = apart(selection_case, MESHES["large"])
    sys.path.remove(folder)
    print(f"that is {ours / released:.2f} of the released time (target: at most 0.5)")


def main():
    from ssmjax.numerics.cholesky import solver_name

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--released", metavar="FOLDER")
    options = parser.parse_args()
    cases = options.cases or ([] if options.released else [*MESHES, "dense", "gradient"])
    print(f"{machine()}, {solver_name()}")
    if options.released:
        beside_release(options.released)
    if "million" in cases:
        print("target with the pardiso extra: 600 s and 16 GB")
        apart(selection_case, MILLION)
    timings = [apart(sparse_case, mesh) for name, mesh in MESHES.items() if name in cases]
    for (size, time), (larger, longer) in itertools.pairwise(timings):
        power = np.log(longer / time) / np.log(larger / size)
        print(f"from {size} to {larger} DOFs, time grows as n^{power:.2f} (target: at most 1.5)")
    if "dense" in cases:
        for name in ("small", "medium"):
            apart(dense_case, MESHES[name])
    if "gradient" in cases:
        apart(gradient_case, MESHES["medium"])


if __name__ == "__main__":
    main()
