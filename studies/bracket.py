"""Lower the peak stress of a bracket on a shaker, at the same mass.

Run `python -m studies.bracket`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import ssmjax as sj

# Steel, in millimetres, tonnes and seconds.
FLAT, BEND, FLANGE, WIDTH, THICKNESS = 90.0, 15.0, 15.0, 24.0, 2.0
MATERIAL = 2.1e5, 0.3, 7.8e-9
ACCELERATION = 3 * 9810.0
# Relative changes, at control points along the strip and across it: 55 numbers.
UNIFORM = {"thickness": np.zeros((11, 3)), "width": np.zeros((11, 2))}


@jax.jit
def _folded(nodes):
    """The strip turns upwards through a right angle, after its flat part."""
    along, y, z = nodes.T
    radius = BEND / (np.pi / 2)
    angle, arm = jnp.clip((along - FLAT) / radius, 0, np.pi / 2), radius + THICKNESS / 2 - z
    x = jnp.minimum(along, FLAT) + arm * jnp.sin(angle)
    return jnp.stack([x, y, radius - arm * jnp.cos(angle) + jnp.maximum(along - FLAT - BEND, 0)], 1)


@jax.jit
def _offsets(design):
    sideways = jnp.pad(design["width"], ((0, 0), (1, 0)))[..., None] * np.full((1, 1, 2), WIDTH / 2)
    outwards = design["thickness"][..., None] * np.array([[[-0.5, 0.5]]]) * THICKNESS
    return jnp.stack([jnp.zeros_like(sideways), sideways, outwards], -1)


def bracket(design, elements):
    """Half of the bracket, by symmetry."""
    strip = sj.models.box((FLAT + BEND + FLANGE, WIDTH / 2, THICKNESS), elements)
    mesh = strip.moved(_folded(sj.morph(strip, _offsets(design)).nodes))
    return sj.models.solid(mesh, *MATERIAL, fixed={"x0": "xyz", "y0": "y"})


def mass(system):
    return system.force.mesh.masses.sum()


def stresses(system, order):
    """In each element over one period, at the top of the first resonance."""
    form = sj.normal_form(system, [0], order)
    natural = form.eigenvalues[0].imag
    steel = sj.MaterialDamping(0.01, natural)
    model = sj.project(
        sj.System(system.mass, system.stiffness, steel, system.force, system.load), form
    )
    shaker = sj.Forcing(ACCELERATION, (0.95 * natural, 1.05 * natural))
    orbit = sj.forced_response(model, shaker, sj.HarmonicBalance(), progress=False).peak()
    return sj.stress(system, orbit.displacement(orbit.period * np.arange(32) / 32))


def optimise(elements=(16, 2, 1), order=3, steps=6):
    def objective(design):
        # A high norm is nearly the largest value, and has no kink where that moves.
        return jnp.linalg.norm(stresses(bracket(design, elements), order).ravel(), 16)

    same_mass = sj.Constraint(
        lambda design: mass(bracket(design, elements)), equals=mass(bracket(UNIFORM, elements))
    )
    bounds = {"thickness": (-0.4, 0.4), "width": (-0.2, 0.2)}
    return sj.optimize(objective, UNIFORM, None, bounds, same_mass, steps, scale=1.0, jit=False)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    study = optimise()
    print(study)
    for name, design in (("Uniform", UNIFORM), ("Shaped", study.parameters)):
        system = bracket(design, elements=(32, 3, 1))
        print(
            f"{name}, on a finer mesh: {2e6 * mass(system):.2f} g, and a peak stress of "
            f"{stresses(system, order=5).max():.1f} MPa"
        )
