"""`reduce` at 1% on seeded structures, by modes and on the SSM's span, beside other bases.

Prints a Markdown table. Pass seeds as arguments to run only those.
"""

import itertools
import sys
import warnings

import jax
import numpy as np
from _structures import KINDS, LocalTruth, Truth, structure
from _timing import machine

import ssmjax as sj
from ssmjax.modal.span import project_span

ACCURACY = 1e-2


def algorithm_one(system, forcing, size):
    """Repeated up to that size. Without quadratic coupling it stops short of it."""
    options = {"max_modes": size, "repeat": True, "drop_damping_coupling": True}
    return sj.project(system, sj.select_modes(system, forcing, **options))


@jax.jit
def quadratic_forces(force, shapes):
    return force.coefficients(shapes, jax.numpy.eye(len(shapes)), 2)


def modal_derivatives(system, forcing, size):
    """Modes, those of the linear response first, each followed by its static derivatives."""
    basis = sj.modal_basis(system)
    linear = sj.select_modes(system, forcing, drop_damping_coupling=True).initial
    order = [*linear, *(mode for mode in range(system.size) if mode not in linear)]
    shapes, mass, stiffness = map(
        np.asarray, (basis.shapes[:, order], system.mass, system.stiffness)
    )
    tensor = np.asarray(quadratic_forces(system.force, shapes[:, :size]))
    candidates = itertools.chain.from_iterable(
        [shapes[:, j], *np.linalg.solve(stiffness, tensor[:, : j + 1, j]).T] for j in range(size)
    )
    vectors = np.zeros((system.size, 0))
    for vector in candidates:
        new = vector - vectors @ (vectors.T @ mass @ vector)
        if new @ mass @ new > 1e-12 * vector @ mass @ vector and vectors.shape[1] < size:
            vectors = np.column_stack([vectors, new / np.sqrt(new @ mass @ new)])
    return project_span(system, basis, (), vectors)


def verdict(model, error):
    failed = "" if model.accurate else ", said to fail"
    return f"{model.size}: {float(model.error_estimate):.2g}, {error:.2g}{failed}"


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sj.AccuracyWarning)
    print(machine())
    print(
        "A search has its size, estimate and true error. The other bases have the default's size."
    )
    print("| Seed | Structure | DOFs | Modes | Span | Lowest | Algorithm 1 | Derivatives |")
    print("|---" * 8 + "|")
    searches, others = {"modes": [], "manifold": []}, []
    for seed in map(int, sys.argv[1:] or range(len(KINDS))):
        system, forcing = structure(seed)
        truth = (Truth if system.size < 50 else LocalTruth)(system, forcing)
        # Modes fail on every solid alike, and slowly, so they are tried on the first one only.
        is_solid = KINDS[seed][0].startswith("solid")
        kinds = list(searches)[is_solid and KINDS[seed - 1][0].startswith("solid") :]
        cells, sizes = dict.fromkeys(searches, ""), {}
        for vectors in kinds:
            model = sj.reduce(system, forcing, ACCURACY, vectors=vectors, progress=False)
            error, sizes[vectors] = truth.error(model), model.size
            searches[vectors].append([model.accurate, float(model.error_estimate), error])
            cells[vectors] = verdict(model, error)
        size = sizes["manifold" if is_solid else "modes"]
        bases = [sj.project(system, range(size))]
        bases += [build(system, forcing, size) for build in (algorithm_one, modal_derivatives)]
        others.append([truth.error(basis) for basis in bases])
        row = [
            seed,
            KINDS[seed][0],
            system.size,
            *cells.values(),
            *(f"{e:.2g}" for e in others[-1]),
        ]
        print(f"| {' | '.join(map(str, row))} |", flush=True)

    for vectors, rows in searches.items():
        accurate, estimate, error = np.reshape(rows, (-1, 3)).T
        # A model that keeps every mode has no error but the solver's, which is below this floor.
        ratios = (np.maximum(estimate, 1e-4) / np.maximum(error, 1e-4))[accurate == 1]
        print(
            f"{vectors}: met {np.sum((accurate == 1) & (error <= ACCURACY))} of {len(rows)}, said "
            f"to fail {np.sum(accurate == 0)}, outside the accuracy unawares "
            f"{np.sum((accurate == 1) & (error > ACCURACY))}; estimate over true error "
            f"{ratios.min(initial=1):.2f} to {ratios.max(initial=1):.2f}"
        )
    print("other bases within the accuracy:", np.sum(np.array(others) <= ACCURACY, axis=0))


if __name__ == "__main__":
    main()
