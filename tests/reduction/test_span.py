"""`reduce` on the span of the SSM's vectors."""

import jax.numpy as jnp
import numpy as np
import pytest

import ssmjax as sj
from benchmarks._structures import LocalTruth, bar, beside_whole, structure
from ssmjax.reduction.search import fitting_method


def fan(frequencies, coupling, size=24):
    """The first mode stretches many stiff ones alike. `coupling` joins it to the second."""
    squares = np.append(np.square(frequencies), np.linspace(400, 900, size - 2))
    quadratic, cubic = np.zeros((size,) * 3), np.zeros((size,) * 4)
    quadratic[2:, 0, 0], quadratic[0, 0, 2:], cubic[0, 0, 0, 0] = 2.0, 4.0, 0.6
    quadratic[1, 0, 0], quadratic[0, 0, 1] = coupling[0], 2 * coupling[0]
    cubic[1, 0, 0, 0], cubic[0, 0, 0, 1] = coupling[1], 3 * coupling[1]
    force = sj.Polynomial(quadratic, cubic)
    return sj.System(
        np.eye(size), np.diag(squares), sj.Rayleigh(0.02, 1e-3), force, np.eye(size)[0]
    )


@pytest.mark.slow
def test_the_span_takes_over_where_modes_fail(tmp_path):
    system, forcing = fan([1.0, 7.3], [0, 0]), sj.Forcing(0.05, 1.0)
    with pytest.warns(sj.AccuracyWarning, match="not met"):
        assert not sj.reduce(system, forcing, vectors="modes", max_modes=4).accurate
    model = sj.reduce(system, forcing, max_modes=4)
    assert model.accurate and model.modes[:2] == (0, 24)
    assert "the SSM's terms of order 2" in str(model)
    assert beside_whole(system, sj.periodic_orbit(model, forcing), forcing) < 1e-2

    sj.io.save(tmp_path / "model.npz", model)
    loaded = sj.io.load(tmp_path / "model.npz")
    assert str(loaded) == str(model)
    np.testing.assert_array_equal(loaded.force.cubic, model.force.cubic)


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "coupling"), [(2, [0.1, 0]), (3, [0, 0.3])])
def test_an_internal_resonance(ratio, coupling):
    system, forcing = fan([1.0, 1.01 * ratio], coupling), sj.Forcing(0.01, (0.9, 1.15))
    model = sj.reduce(system, forcing, 1e-3, vectors="manifold")
    assert model.accurate and model.size < 16
    assert LocalTruth(system, forcing).error(model) < 1e-3


@pytest.mark.slow
def test_a_torus_bifurcation_is_confirmed_by_a_higher_order_or_else_doubted():
    system, forcing = fan([1.0, 2.02], [0.1, 0]), sj.Forcing(0.04, (0.9, 1.15))
    model = sj.reduce(system, forcing, 1e-3, vectors="manifold")
    assert "to check a torus" in str(model) and "Ritz vectors alone" not in model.message
    branch = sj.forced_response(model, forcing)
    first, last = (float(b.frequency) for b in branch.bifurcations if b.kind == "torus")
    for frequency, stable in ((first - 1e-3, True), ((first + last) / 2, False)):
        single = sj.Forcing(0.04, frequency)
        start = max(branch.orbits_at(frequency), key=lambda orbit: float(orbit.rms))
        assert bool(sj.periodic_orbit(system, single, guess=start).stable) == stable

    cramped = sj.reduce(system, forcing, 1e-3, vectors="manifold", max_modes=5)
    assert cramped.accurate and "may belong to its Ritz vectors alone" in cramped.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixed", "damping", "forcing", "peak", "folds", "at"),
    [
        (["x0"], (2.4, 0), (33, (230, 252)), 0.01331257, [242.58266, 242.19174], 242.4),
        (["x0", "x1"], (16, 6.3e-6), (180, (1440, 2150)), 5.54737e-4, [1795.5746, 1687.4808], 1785),
    ],
    ids=["cantilever", "clamped"],
)
def test_a_steel_bar(fixed, damping, forcing, peak, folds, at):
    """The right values are from harmonic balance on the whole model, in another program."""
    system, forcing = bar((0.3, 0.02, 0.004), 8, fixed, sj.Rayleigh(*damping)), sj.Forcing(*forcing)
    model = sj.reduce(system, forcing, 1e-3)
    assert model.accurate and model.size <= 20
    branch = sj.forced_response(model, forcing)
    assert branch.peak().rms == pytest.approx(peak, rel=1e-4)
    assert [point.frequency for point in branch.bifurcations] == pytest.approx(folds, rel=1e-5)
    assert [bool(orbit.stable) for orbit in branch.orbits_at(at)] == [True, False, True]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_bar_of_square_section_whose_bending_modes_repeat():
    system, forcing = structure(36)
    model = sj.reduce(system, forcing)
    assert model.accurate and {0, 1} <= set(model.modes)
    peak = sj.forced_response(model, forcing, sj.HarmonicBalance()).peak()
    assert beside_whole(system, peak, forcing) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 5], ids=["sinusoid", "pulses"])
def test_the_default_method_for_a_solid_is_as_fine_as_the_accuracy(power):
    """Against the sum of the modes' steady responses to each harmonic, at a linear amplitude."""
    solid, accuracy, times = structure(36)[0], 2e-4, np.linspace(0, 1, 64, endpoint=False)
    model = sj.project(solid, [0, 1])
    rate = 0.19 * float(model.frequencies[0])  # The fifth harmonic is near a resonance.
    waveform = {} if power == 1 else {"waveform": lambda phase: jnp.cos(phase) ** power}
    forcing = sj.Forcing(1e-6, rate, **waveform)
    method = fitting_method(solid, forcing, accuracy)
    assert 10 * method.accuracy(model.frequencies) <= accuracy  # Or `reduce` would refuse it.

    shapes, harmonics = np.asarray(model.shapes), 1j * rate * np.arange(33)[:, None]
    loads = np.outer(np.fft.rfft(1e-6 * np.cos(2 * np.pi * times) ** power), solid.load @ shapes)
    dynamic = harmonics**2 + harmonics * np.diag(model.damping) + np.diag(model.stiffness)
    expected = np.fft.irfft(loads / dynamic, axis=0) @ shapes.T
    found = sj.periodic_orbit(model, forcing, method=method).displacement(2 * np.pi * times / rate)
    assert np.abs(found - expected).max() < accuracy / 10 * np.abs(expected).max()
