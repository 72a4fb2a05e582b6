"""Responses that solve their equations, and yet would be wrong numbers without a warning."""

import dataclasses
import functools
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import ssmjax as sj
from ssmjax.reduction.units import require_plausible
from ssmjax.reduction.whole import Whole
from tests.models.test_material_damping import BALANCE, FIRST, STEEL, bar, span

RESONANCE = sj.Forcing(2e5, FIRST)


def reopened(model, folder):
    sj.io.save(folder / "model.npz", model)
    return sj.io.load(folder / "model.npz")


def figure(said, words):
    return float(re.search(words, str(said[0].message))[1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["modal", "stiffness", "matrix"])
def test_a_damping_that_resists_rotation_says_by_how_much(kind, tmp_path):
    """At resonance, the motion is too small by just that factor."""
    damping = {
        "modal": sj.ModalDamping(0.01),
        "stiffness": sj.Rayleigh(stiffness=0.02 / FIRST),
        "matrix": 0.02 / FIRST * bar().stiffness,
    }[kind]
    model = sj.project(bar(damping), span())
    right = 2e5 * abs(model.load @ model.shapes[:, 0]) / (0.02 * FIRST**2) / 2**0.5
    for version in (model, reopened(model, tmp_path)):
        with pytest.warns(sj.AccuracyWarning, match="MaterialDamping") as said:
            orbit = sj.periodic_orbit(version, RESONANCE, method=BALANCE)
        assert figure(said, r"damped (\S+) times") == approx(float(right / orbit.rms), rel=0.03)
    # A small motion does not turn, and away from resonance the damping does not matter.
    for harmless in (sj.Forcing(1e2, FIRST), sj.Forcing(2e5, FIRST / 1.5)):
        assert sj.periodic_orbit(model, harmless, method=BALANCE).converged


@pytest.mark.slow
def test_so_does_a_beam_and_a_transient_and_a_preload():
    beam = sj.models.beam(1e-2, supports="cantilever", theory="exact", elements=4)
    first = float(sj.modal_basis(beam, 1).frequencies[0])
    with pytest.warns(sj.AccuracyWarning, match="About this equilibrium.*MaterialDamping"):
        sagged = sj.preload(beam, 200 * beam.load)
    with pytest.warns(sj.AccuracyWarning, match="This motion is damped.*MaterialDamping"):
        sj.simulate(beam, None, np.linspace(0, 3 / first, 20), sagged.equilibrium)
    with pytest.warns(sj.AccuracyWarning, match="About this equilibrium.*MaterialDamping"):
        sj.preload(bar(sj.Rayleigh(stiffness=2e-5)), 1e7 * bar().load)


def test_a_strain_that_no_metal_bears_is_named():
    """For a Green strain `E` along a bar, the load is `modulus E sqrt(1 + 2 E)`."""
    fixed = {"x0": "x", "y0": "y", "z0": "z"}
    cube = sj.models.solid(sj.models.box((10.0, 10.0, 10.0), (1, 1, 1)), *STEEL, fixed)
    pull = -2.1e5 * sj.pressure_load(cube, "x1")
    assert sj.preload(cube, 0.025 * 1.05**0.5 * pull).equilibrium.any()
    with pytest.warns(sj.AccuracyWarning, match=r"strain reaches 10%.*units"):
        sj.preload(cube, 0.1 * 1.2**0.5 * pull)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["beam", "panel", "solid"])
def test_a_response_names_it_too_after_saving(name, tmp_path):
    system, modulus = {
        "beam": lambda: (sj.models.beam(0.1), 70e9),
        "panel": lambda: (sj.models.panel(1.3, 1.0, 0.1, elements=(4, 3), poisson_ratio=0.0), 70e9),
        "solid": lambda: (bar(sj.Rayleigh(40.0), ["x0", "x1"]), 2.1e5),
    }[name]()
    model = sj.project(system, [0])
    shape = np.asarray(model.shapes)[:, 0]
    times = np.linspace(0, 1e-3 / float(model.frequencies[0]), 2)
    start = shape * 1e-3 / abs(shape).max()
    start *= 0.05 * modulus / float(sj.stress(system, start).max())
    figures = []
    for version in (model, reopened(model, tmp_path)):
        assert sj.simulate(version, None, times, start / 10).converged
        with pytest.warns(sj.AccuracyWarning, match="strain") as said:
            sj.simulate(version, None, times, start)
        figures.append(figure(said, r"reaches (\S+)%"))
    if name == "beam":  # Its stress is along one axis, and so gives the strain.
        assert figures[0] == approx(100 * float(sj.stress(system, start).max()) / modulus, rel=1e-2)
    assert 0.5 * figures[0] < figures[1] <= figures[0]


@functools.cache
def made():
    return sj.reduce(sj.models.three_mass(), sj.Forcing(0.02, (1.7, 1.9)), 0.05, method=BALANCE)


@pytest.mark.parametrize(
    ("forcing", "cause"),
    [
        (lambda load: sj.Forcing(0.02, 2.4), "frequency 1.7 to 1.9 alone"),
        (lambda load: sj.Forcing(0.03, 1.8), "1.5 times smaller"),
        (lambda load: sj.Forcing(0.02, 1.8, -2 * load), "2 times smaller"),
        (lambda load: sj.Forcing(0.02, 1.8, power=2), "3.24 times smaller"),
        (lambda load: sj.Forcing(0.02, 1.8, load + np.array([0, 0.1, 0])), "another shape"),
        (lambda load: sj.Forcing(0.02, 1.8, waveform=lambda x: jnp.cos(x) ** 3), "waveform"),
        (lambda load: sj.Forcing(0.02, 1.8, modulation=9 * np.eye(3)), "another shape"),
        (lambda load: sj.Forcing(0.01, 1.8, -2 * load, jnp.sin), None),
        (lambda load: sj.Forcing(0.005, 1.7), None),
    ],
)
def test_a_reduction_knows_what_it_was_made_for(forcing, cause, tmp_path):
    for model in (made(), reopened(made(), tmp_path)):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            sj.periodic_orbit(model, forcing(model.load), method=BALANCE)
        texts = [str(item.message) for item in said if item.category is sj.AccuracyWarning]
        assert len(texts) == (cause is not None) and all(
            cause in t and "`reduce`" in t for t in texts
        )


@pytest.mark.slow
def test_so_it_does_of_a_curve_a_backbone_and_a_start():
    model, times = made(), [0.0, 1.0]
    with pytest.warns(sj.AccuracyWarning, match="made for the frequency"):
        branch = sj.forced_response(model, sj.Forcing(0.02, (1.7, 2.0)), BALANCE)
    with pytest.warns(sj.AccuracyWarning, match="smaller or other motions"):
        sj.backbone(model, 0, 0.2, BALANCE)
    start = branch.orbits_at(1.9)[0].displacement(0.0)
    assert sj.simulate(model, None, times, start).converged
    with pytest.warns(sj.AccuracyWarning, match="than this start"):
        sj.simulate(model, None, times, 3 * start)
    with pytest.warns(sj.AccuracyWarning, match="made for a load"):
        sj.simulate(model, sj.Forcing(0.05, 1.8), times)
    plain = sj.project(sj.models.three_mass(), [0, 2])
    omitted = sj.modal_basis(sj.models.three_mass()).shapes[:, 1]
    for state in ({"displacement": 0.01 * omitted}, {"velocity": 0.01 * omitted}):
        with pytest.warns(sj.AccuracyWarning, match="100% of it is left out"):
            sj.simulate(plain, None, times, **state)


@pytest.mark.slow
def test_a_load_in_the_wrong_units_is_refused_and_a_membranes_is_not():
    with pytest.raises(sj.InputError, match="units"):
        sj.reduce(bar(), sj.Forcing(1e9, (900.0, 1200.0)))
    # In linear theory this beam would sag by twice its length. As a string it sags by 2%.
    string, forcing = sj.models.beam(), sj.Forcing(100.0, 1.0)
    assert 5 * 100 / (384 * 70e9 * 0.1 * 1e-9 / 12) > 2
    whole = Whole(string, sj.modal_basis(string))
    require_plausible(whole, forcing)
    with pytest.raises(sj.InputError, match="units"):
        require_plausible(whole, sj.Forcing(1e9, 1.0))


@pytest.mark.slow
def test_the_derivative_of_a_stress_through_reduce():
    """Against differences of whole new models, by the bar's taper in thickness."""
    mesh, forcing = sj.models.box((100.0, 10.0, 2.0), (6, 1, 1)), sj.Forcing(9e4, 1000.0)
    nodes = np.asarray(mesh.nodes)

    def tip_stress(taper, make):
        moved = nodes * (1 - taper * nodes[:, :1] / 100 * np.array([[0, 0, 1]]))
        system = sj.models.solid(mesh.moved(moved), *STEEL, "x0", sj.Rayleigh(mass=40.0))
        orbit = sj.periodic_orbit(make(system), forcing, method=BALANCE)
        return sj.stress(system, orbit.displacement(0.0))[-2]

    def reduced(system):
        return sj.reduce(system, forcing, 1e-3)

    right = float(tip_stress(2e-3, reduced) - tip_stress(-2e-3, reduced)) / 4e-3
    assert jax.grad(tip_stress)(0.0, reduced) == approx(right, rel=1e-2)
    projected = sj.project(bar(sj.Rayleigh(mass=40.0)), span())
    assert jax.grad(tip_stress)(0.0, lambda system: sj.project(system, projected)) == approx(
        right, rel=1e-2
    )
    forgetful = dataclasses.replace(projected, follow=None)
    with pytest.warns(sj.AccuracyWarning, match="held in the derivative"):
        jax.grad(
            lambda modulus: sj.project(
                sj.models.solid(mesh, modulus, *STEEL[1:], "x0"), forgetful
            ).frequencies[0]
        )(2.1e5)


@pytest.mark.slow
def test_the_derivative_of_a_stress_on_a_selections_ritz_vectors():
    """Against the mode with all of its stretching. A taper breaks the symmetry of the vectors."""
    forcing = sj.Forcing(6000.0, 200.0, sj.models.panel(1.3, 1.0, 0.01, elements=(4, 3)).load)

    def panel(taper):
        thickness = 0.01 * (1 + taper * np.linspace(0, 1, 4).repeat(3))
        return sj.models.panel(1.3, 1.0, thickness, elements=(4, 3), damping_modulus=1e7)

    def stresses(taper, choose):
        system = panel(taper).but(load=None)
        model = sj.project(system, choose(system), sparse=True)
        return sj.stress(
            system, sj.periodic_orbit(model, forcing, method=BALANCE).displacement(0.0)
        )

    selection = sj.select_modes(panel(0.0), forcing, tolerance=1e-3, sparse=True)
    ends = [stresses(t, lambda system: sj.normal_form(system, [0], 2)) for t in (-2e-3, 2e-3)]
    right = np.asarray(ends[1] - ends[0]) / 4e-3
    found = jax.jacfwd(stresses)(0.0, lambda _: selection)
    assert np.asarray(found) == approx(right, abs=0.02 * abs(right).max())
