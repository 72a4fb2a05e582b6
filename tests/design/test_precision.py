import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmjax as sj
from tests.reference import ARCH, STRAIGHT_BEAM

MODES = [0, 1, 2, 3, 4, 20, 21]


def dtypes(tree):
    return {leaf.dtype.name for leaf in jax.tree.leaves(tree)}


@pytest.mark.parametrize("x64", [False, True])
def test_the_beam_that_float32_cannot_reduce(straight_beam, x64):
    exact = sj.project(straight_beam, MODES)
    with jax.enable_x64(x64):
        model = sj.project_float32(sj.models.beam, MODES)
        assert jax.config.jax_enable_x64 == x64
    assert dtypes(model) == {"float32"}
    np.testing.assert_allclose(model.frequencies[:5], STRAIGHT_BEAM["frequencies"], rtol=1e-6)
    np.testing.assert_allclose(model.force.cubic, exact.force.cubic, rtol=1e-7, atol=1e-30)


@pytest.mark.slow
def test_modes_are_selected_in_float64():
    with jax.enable_x64(False):
        model = sj.project_float32(
            lambda: sj.models.beam(thickness=7e-3, rise=5e-3),
            lambda system: sj.select_modes(system, initial=range(5)),
            device=jax.devices()[0],
        )
    assert list(model.modes) == ARCH["masters"] + ARCH["added_in_one_round_at_0.05"]
    assert model.shapes.committed


def softening():
    stiffness = np.array([[2.0, -1.0], [-1.0, 2.0]])
    return sj.System(np.eye(2), stiffness, force=lambda q, v: stiffness @ (jnp.sin(q) - q) + v**3)


@pytest.mark.parametrize("x64", [False, True])
def test_a_force_that_is_no_polynomial(x64):
    with jax.enable_x64(x64):
        model = sj.project_float32(softening, [0])
        state = np.ones(1, np.float32)
        force = eqx.filter_jit(model.force)(state, state)
        assert "f64" not in str(jax.make_jaxpr(model.force)(state, state))
    entry = 0.5**0.5  # Of the first mode, whose eigenvalue is one.
    np.testing.assert_allclose(force, 2 * entry * (np.sin(entry) - entry + entry**3), rtol=1e-6)


def test_a_sum_of_functions_of_which_one_becomes_tensors():
    def build():
        force = sj.Polynomial() + (lambda q, v: 2 * q**3) + (lambda q, v: v**3)
        return sj.System([[1.0]], [[1.0]], force=force)

    model = sj.project_float32(build, [0])
    force = model.force(np.float32([2.0]), np.float32([3.0]))
    assert force.dtype == np.float32
    np.testing.assert_allclose(force, [2 * 2**3 + 3**3], rtol=1e-6)


def test_bad_input(three_mass):
    assert dtypes(sj.project_float32(three_mass, [0, 2])) == {"float32"}
    with pytest.raises(sj.InputError, match="already lost"):
        sj.project_float32(lambda: sj.models.three_mass(np.float32([2, 3, 5])), [0])
    with pytest.raises(sj.InputError, match="fixed in float64"):
        sj.project_float32(softening(), [0])
    with pytest.raises(sj.InputError, match="takes a System"):
        sj.project_float32(lambda: None, [0])
    with pytest.raises(sj.InputError, match="under `jit`"):
        jax.jit(lambda: sj.project_float32(three_mass, [0]))()
    tiny = sj.System([[1e-18]], [[1.0]], force=sj.Polynomial(cubic=[[[[1e9]]]]))
    with pytest.raises(sj.InputError, match=r"1\.0e\+45, which is outside the range"):
        sj.project_float32(tiny, [0])
