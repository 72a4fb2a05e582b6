"""A solid's normal form by order, and the gradient of its peak by all nodes."""

import jax
import numpy as np
from _timing import machine, measure, seconds

import ssmjax as sj

jax.config.update("jax_enable_x64", True)
MESH = sj.models.box((0.3, 0.02, 0.004), (40, 3, 2))


def cantilever(nodes):
    damping = sj.Rayleigh(mass=2.4)
    return sj.models.solid(MESH.moved(nodes), 2.1e11, 0.3, 7800.0, fixed="x0", damping=damping)


def peak(nodes):
    system = cantilever(nodes)
    model = sj.project(system, sj.normal_form(system, [0], 5))
    branch = sj.forced_response(model, sj.Forcing(15.0, (225.0, 245.0)), sj.HarmonicBalance())
    return sj.observe(branch.peak(), sj.probe(system, (0.3, 0.0, 0.0), "z")).peak


def main():
    print(machine())
    nodes = np.asarray(MESH.nodes)
    system = cantilever(nodes)
    modes, basis = seconds(lambda: sj.modal_basis(system, 16))
    print(f"{system.size:,} DOFs, 16 modes: {modes:.2f} s")
    for order in (3, 5, 7, 9):
        found = measure(lambda order=order: sj.normal_form(system, [0], order, basis=basis), 1)
        print(f"order {order}: {found.best:.2f} s (compiling {found.compile:.1f} s)")

    # Each call gets its own nodes, or it would find the last call's factorisation and modes.
    taper = np.outer(nodes[:, 0] / 0.3 * (nodes[:, 2] - 0.002), [0, 0, 1])
    designs = (nodes + 1e-9 * count * taper for count in range(1, 100))
    once = measure(lambda: peak(next(designs)), 2)
    reverse = measure(lambda: jax.grad(peak)(next(designs)), 2)
    # The taper barely moves the peak, so a shorter step would measure the solver's noise.
    expected = (peak(nodes + 1e-2 * taper) - peak(nodes - 1e-2 * taper)) / 2e-2
    error = abs(np.sum(reverse.value * taper) / expected - 1)
    print(f"one evaluation of the peak: {once.best:.2f} s (compiling {once.compile:.1f} s)")
    print(f"gradient by all nodes: {reverse.best:.2f} s (compiling {reverse.compile:.1f} s)")
    print(f"along a taper it agrees with differences to {error:.0e} (target: 1e-2)")
    print(f"gradient, in evaluations: {reverse.best / once.best:.1f} (target: at most 3)")


if __name__ == "__main__":
    main()
