"""Reading, integrating, drawing and saving a normal form."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.integrate
from pytest import approx

import ssmjax as sj
from ssmjax import InputError


def duffing_form(cubic=1.0):
    return sj.normal_form(sj.System([[1.0]], [[1.0]], force=lambda q, v: cubic * q**3), [0], 5)


def test_duffings_terms_are_those_of_its_known_frequency():
    form = duffing_form()
    terms = {powers: complex(value) for powers, value in form.terms().items()}
    assert terms == approx({(1, 0): 1j, (2, 1): 1.5j, (3, 2): -51j / 16})
    rate = 0.1j + 1.5e-3j - 51e-5j / 16
    for z in (0.1, [0.1], [0.1, 0.1], [[0.1], [0.1]]):
        np.testing.assert_allclose(form.vector_field(z), np.full(np.shape(z), rate), strict=True)
    assert "(0 - 3.1875i) z^3 conj(z)^2" in str(form)
    assert "r' = 0\ntheta' = 1 + 1.5 r^2 - 3.1875 r^4" in str(form)
    with pytest.raises(InputError, match=r"Project it first.*project\(system, form\)"):
        sj.periodic_orbit(form, sj.Forcing(0.1, 1.0))


def test_a_form_is_saved_whole_and_a_damaged_one_is_refused(tmp_path):
    form, path = duffing_form(), tmp_path / "form.npz"
    sj.io.save(path, form)
    loaded = sj.io.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(form)
    jax.tree.map(np.testing.assert_array_equal, loaded, form)
    arrays = dict(np.load(path))
    for change in ({"order": 4}, {"order": 0}, {"order": 10**9}, {"masters": [3]}):
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=r"damaged|beyond reach"):
            sj.io.load(path)


@pytest.mark.slow
def test_two_masters_in_resonance_move_as_the_system_does():
    system = sj.models.three_mass(frequencies=(2.0, 4.05, 9.0))
    form, times = sj.normal_form(system, [0, 1], 5), np.linspace(0, 10, 21)
    assert (0, 1, 1, 0) in form.terms(0) and (2, 0, 0, 0) in form.terms(1)
    assert (2, 0, 0, 0) not in form.terms(0) and "z1 conj(z0)" in str(form)
    start = np.array([4e-3, 2e-3j])
    summed = [
        sum(c * np.prod(np.append(start, start.conj()) ** p) for p, c in form.terms(k).items())
        for k in range(2)
    ]
    np.testing.assert_allclose(form.vector_field(start), summed)
    traced = jax.jit(lambda form: form.terms(1))(form)
    assert {p: c for p, c in traced.items() if c != 0} == form.terms(1)

    def solved(field, state):
        options = {"t_eval": times, "rtol": 1e-10, "atol": 1e-13}
        return scipy.integrate.solve_ivp(field, (0, 10), state, "DOP853", **options).y.T

    @jax.jit
    def whole(t, y):
        q, v = y[:3], y[3:]
        force = system.stiffness @ q + system.C.times(system.M, system.K, v) + system.force(q, v)
        return jax.numpy.append(v, -force)

    state = np.concatenate(jax.jvp(form.embed, (start,), (form.vector_field(start),)))
    found = form.embed(solved(lambda t, z: form.vector_field(z), start))
    np.testing.assert_allclose(found, solved(whole, state)[:, :3], atol=2e-7)


@pytest.mark.slow
def test_the_surface_holds_every_order(monkeypatch):
    """The slave of `x'' + x = 0`, `y'' + 30 y = -x^2 - x^3` is a sum of harmonics of the master."""
    drawn = []
    monkeypatch.setattr(
        "mpl_toolkits.mplot3d.Axes3D.plot_surface", lambda _, *a, **k: drawn.append(a)
    )
    force = sj.Polynomial(([[1, 0, 0]], [1.0]), ([[1, 0, 0, 0]], [1.0]))
    form = sj.normal_form(sj.System(np.eye(2), np.diag([1.0, 30.0]), force=force), [0], 3)
    assert sj.plot.manifold(form, amplitude=0.5).get_title().startswith("Mode 2 over mode 1")
    x, v, y = drawn.pop()
    w = x - 1j * v
    r2 = abs(w) ** 2
    exact = -(r2 / 60 + (w**2).real / 52 + 3 * r2 * x / 116 + (w**3).real / 84)
    np.testing.assert_allclose(y, exact, atol=1e-12)
    assert x.max() == approx(0.5)
    sj.plot.manifold(form, amplitude=0.5, output=[0.0, 2.0])
    np.testing.assert_allclose(drawn.pop()[2], 2 * exact, atol=1e-12)
    assert sj.plot.manifold(duffing_form()).get_xlabel() == "Re z"
    with pytest.warns(sj.AccuracyWarning, match="Lower `amplitude`"):
        sj.plot.manifold(form, amplitude=100.0)
    with pytest.raises(InputError, match="not a slave"):
        sj.plot.manifold(form, 0)
    with pytest.raises(InputError, match="Leave one out"):
        sj.plot.manifold(form, 1, output=0)
    plt.close("all")
