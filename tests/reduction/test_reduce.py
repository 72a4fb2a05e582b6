import jax
import numpy as np
import pytest

import ssmjax as sj
from benchmarks._structures import Truth, structure
from tests.reference import ARCH

ARCH_SWEEP = sj.Forcing(80.0, (115.0, 270.0))


def test_the_estimate_of_an_orbit_against_the_reference(arch):
    for case in ARCH["frequency_response_F_80"][3:]:
        model = sj.project(arch, case["modes"])
        for frequency in (150, 208):
            forcing = sj.Forcing(80.0, float(frequency))
            found = sj.estimate_error(arch, model, forcing, sj.periodic_orbit(model, forcing))
            assert found.error == pytest.approx(
                case[f"at_{frequency}_rad_s"]["relative_error"], 0.1
            )
            assert found.excited == ()


def test_the_estimate_of_a_branch_shifts_its_folds_as_the_reference_does(arch):
    whole, *_, case = ARCH["frequency_response_F_80"]
    model = sj.project(arch, case["modes"])
    found = sj.estimate_error(arch, model, ARCH_SWEEP, sj.forced_response(model, ARCH_SWEEP))
    shifts = np.abs(np.divide(whole["folds"], case["folds"]) - 1)
    np.testing.assert_allclose(found.errors[found.at_fold], shifts, atol=1e-4)
    assert found.omitted[0] == 23
    assert "Estimated error" in str(found)


def test_the_estimate_sees_a_sharp_resonance_of_an_omitted_mode():
    ratios, load = sj.ModalDamping([0.3, 1e-4]), [1.0, 1e-3]
    system = sj.System(np.eye(2), np.diag([1, 1.7**2]), ratios, load=load)
    model, forcing = sj.project(system, [0]), sj.Forcing(1.0, (0.5, 3.0))
    found = sj.estimate_error(system, model, forcing, sj.forced_response(model, forcing))
    exact = 1e-3 / (2e-4 * 1.7**2) * abs(1 - 1.7**2 + 0.6j * 1.7)
    assert found.error == pytest.approx(exact, rel=0.2)


@pytest.mark.slow
def test_the_arch_takes_at_most_five_modes(arch):
    model = sj.reduce(arch, ARCH_SWEEP, 1e-2)
    assert model.accurate
    assert model.modes == (0, 2, 16, 23)
    error = Truth(arch, ARCH_SWEEP).error(model)
    assert error < 1e-2
    assert model.error_estimate == pytest.approx(error, rel=0.3)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_straight_beam_takes_at_most_five_modes(straight_beam):
    forcing = sj.Forcing(2.3, 26.0)
    model = sj.reduce(straight_beam, forcing, 1e-2)
    assert model.size <= 5
    assert (
        sj.relative_error(*(sj.periodic_orbit(m, forcing) for m in (model, straight_beam))) < 1e-2
    )


@pytest.mark.slow
def test_seconds_and_milliseconds_give_the_same_modes(arch):
    slow = sj.models.beam(7e-3, 5e-3, youngs_modulus=70e9 / 1e6, damping_modulus=1e8 / 1e3)
    in_milliseconds = sj.reduce(slow, sj.Forcing(80 / 1e6, (0.115, 0.270)))
    assert in_milliseconds.modes == sj.reduce(arch, ARCH_SWEEP).modes


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("seed", [17, 26, 29])
def test_seeded_structures(seed):
    system, forcing = structure(seed)
    model = sj.reduce(system, forcing)
    error = Truth(system, forcing).error(model)
    assert model.accurate
    assert model.error_estimate / 3 < error < min(1e-2, 3 * model.error_estimate)


def pumped():
    """Mode 0 is never forced, but mode 2 pumps it at twice its frequency. Mode 1 does nothing."""
    force = sj.Polynomial(([[0, 0, 2]], [1.0]))
    return sj.System(np.eye(3), np.diag([0.25, 2.0, 9.0]), sj.Rayleigh(mass=0.05), force, [0, 0, 1])


@pytest.mark.slow
def test_a_mode_that_changes_the_stability_comes_in():
    """Mathieu's threshold is a pump of 2 c w = 0.05, which is a force of 8 x 0.05."""
    assert sj.reduce(pumped(), sj.Forcing(0.36, 1.0)).modes == (2,)
    model = sj.reduce(pumped(), sj.Forcing(0.44, 1.0))
    assert model.modes == (0, 2)
    assert (model.changes[-1].added, model.changes[-1].size) == ((0,), 2)
    assert "unstable" in str(model)


@pytest.mark.slow
def test_a_symmetric_arch_that_snaps_unsymmetrically():
    """This arch's lowest mode is antisymmetric, so the load does not force it."""
    arch = sj.models.beam(5e-3, 13e-3, damping_modulus=1e7)
    forcing = sj.Forcing(44.0, 2 * float(sj.modal_basis(arch).frequencies[0]))
    assert not sj.periodic_orbit(arch, forcing).stable
    model = sj.reduce(arch, forcing)
    assert not sj.periodic_orbit(model, forcing).stable
    assert [change.added for change in model.changes if "unstable" in change.reason] == [(0,)]


def test_a_small_system_may_need_every_mode(three_mass):
    model = sj.reduce(three_mass, sj.Forcing(0.02, (1.4, 2.6)), 1e-3)
    assert (model.modes, model.accurate, model.error_estimate) == ((0, 1, 2), True, 0)


def test_an_accuracy_out_of_reach_is_said_to_be(three_mass):
    with pytest.warns(sj.AccuracyWarning, match="not met.*max_modes"):
        model = sj.reduce(three_mass, sj.Forcing(0.02, (1.4, 2.6)), 1e-3, max_modes=2)
    assert (model.modes, model.accurate) == ((0, 2), False)
    assert model.error_estimate > 1e-3
    # An estimate just inside the accuracy is not called a miss.
    forcing = sj.Forcing(0.02, 1.8)
    estimate = sj.reduce(three_mass, forcing, 0.025).error_estimate
    with pytest.warns(sj.AccuracyWarning, match="could not be confirmed") as caught:
        sj.reduce(three_mass, forcing, 1.1 * estimate, vectors="modes", max_modes=2)
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("way", ["sparse", "black_box", "velocity"])
def test_other_kinds_of_system(arch, three_mass, way):
    forcing, system, reference = sj.Forcing(80.0, 150.0), arch, arch
    if way == "black_box":
        force = sj.BlackBox(jax.jit(lambda q: arch.force(q, q)))
        system = sj.System(arch.mass, arch.stiffness, arch.damping, force, arch.load)
    if way == "velocity":
        linear, forcing = (
            (three_mass.mass, three_mass.stiffness, three_mass.damping),
            sj.Forcing(0.02, 1.9),
        )
        pull = np.array([0, 1e-2, 5])
        system = reference = sj.System(
            *linear, lambda q, v: v[0] ** 2 * pull + 5 * v * q[2], [1, 0, 0]
        )
    model = sj.reduce(system, forcing, 3e-3, sparse=way == "sparse")
    error = sj.relative_error(*(sj.periodic_orbit(m, forcing) for m in (model, reference)))
    assert model.size <= min(6, system.size - 1)
    assert error < 3e-3
    assert model.error_estimate == pytest.approx(float(error), rel=0.3)


def test_bad_calls_are_named(three_mass, arch):
    forcing = sj.Forcing(0.02, 1.8)
    model = sj.project(three_mass, [0, 2])
    orbit = sj.periodic_orbit(model, forcing)
    for call, message in [
        (lambda: sj.reduce(three_mass, forcing, 5), "fraction"),
        (lambda: sj.reduce(three_mass, forcing, vectors="ritz"), "'manifold'"),
        (lambda: sj.reduce(three_mass, sj.Forcing(0.0, 1.0)), "zero"),
        (lambda: sj.reduce(model, forcing), "takes a System"),
        (lambda: sj.estimate_error(arch, model, forcing, orbit), "not this system's"),
        (
            lambda: sj.estimate_error(three_mass, sj.project(three_mass, [0, 1]), forcing, orbit),
            "not this model's",
        ),
    ]:
        with pytest.raises(sj.InputError, match=message):
            call()
