"""Shape a clamped resonator so that it takes more force before it jumps, at the same frequency.

The bar is that of `resonator.py`. Run `python -m studies.onset`.
"""

import jax
import jax.numpy as jnp

import ssmjax as sj
from studies.resonator import MATERIAL, STRAIGHT, shaped_mesh

RATIO = 1e-3
FIXED = {"x0": "xyz", "x1": "x", "y0": "y"}


def resonator(design, elements, damping=None):
    return sj.models.solid(shaped_mesh(design, elements), *MATERIAL, FIXED, damping)


def frequency(design, elements):
    return sj.modal_basis(resonator(design, elements), 1).frequencies[0]


def onset(design, elements, order, damping):
    """The acceleration of a shaker from which the bar jumps."""
    form = sj.normal_form(resonator(design, elements), [0], order)
    model = sj.project(resonator(design, elements, damping), form)

    # Averaging says roughly where that is, so twice as much gives a curve with folds to start from.
    fixed, form = jax.lax.stop_gradient((model, form))
    rate, hardening = float(fixed.frequencies[0]), abs(float(form.coefficient((2, 1)).imag))
    peak = (32 / 27**0.5 * RATIO * rate / hardening) ** 0.5
    force = 4 * RATIO * rate**2 * peak / abs(float(fixed.load @ fixed.shapes[:, 0]))
    shaker = sj.Forcing(force, ((1 - 20 * RATIO) * rate, (1 + 20 * RATIO) * rate))
    fold = sj.forced_response(fixed, shaker, sj.HarmonicBalance(), progress=False).folds[0]
    return sj.follow_bifurcation(model, shaker, fold, (0, force)).onset.amplitude


def optimise(elements=(6, 1, 1), order=3, steps=4):
    first = frequency(STRAIGHT, elements)
    damping = sj.MaterialDamping(RATIO, first)
    # A higher rise would cancel the hardening, and the jumps would begin beyond this model's reach.
    return sj.optimize(
        lambda design: -jnp.log(onset(design, elements, order, damping)),
        STRAIGHT | {"rise": jnp.array([0.05, 0.2])},
        bounds={"rise": (0.0, 0.5), "thickening": (-0.4, 0.4)},
        constraints=sj.Constraint(lambda design: frequency(design, elements), equals=first),
        steps=steps,
        jit=False,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    study, finer = optimise(), (16, 2, 1)
    print(study, study.parameters, sep="\n")
    for name, design in (("Straight", STRAIGHT), ("Shaped", study.parameters)):
        first = frequency(design, finer)
        print(
            f"{name}, on a finer mesh: {first / (2 * jnp.pi):.5f} MHz, with jumps from an "
            f"acceleration of {onset(design, finer, 5, sj.MaterialDamping(RATIO, first)):.4g}"
        )
