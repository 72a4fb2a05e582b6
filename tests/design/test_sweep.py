import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmjax as sj


def spiral(design):
    value = design["radius"] * jnp.exp(design["turn"][0]) + design["turn"][1]
    return {"value": value, "large": value > 3, "label": "spiral", "one": 1.0}


@pytest.mark.parametrize(("count", "chunk_size"), [(0, None), (1, 4), (7, None), (7, 3), (12, 4)])
def test_any_batch_and_chunk_size(count, chunk_size):
    radius, turn = np.linspace(1, 2, count), np.linspace([0, 1], [1, 2], count)
    found = sj.sweep(spiral, {"radius": radius, "turn": turn}, chunk_size=chunk_size)
    expected = radius * np.exp(turn[:, 0]) + turn[:, 1]
    np.testing.assert_allclose(found["value"], expected, rtol=1e-14)
    np.testing.assert_array_equal(found["large"], expected > 3, strict=True)
    np.testing.assert_array_equal(found["one"], np.ones(count), strict=True)
    assert found["label"] == "spiral"


def test_one_failed_design_spoils_no_other():
    def curvature(first):
        system = sj.models.three_mass(jnp.array([first, 3.0, 5.0]), 0.0)
        return sj.curvature(sj.spectral_submanifold(system, [0]))

    resonant = 1.5
    found = sj.sweep(curvature, [2.0, resonant, np.nan, 2.2])
    assert found.slaves == (1, 2)
    expected = [curvature(2.0).total, np.nan, np.nan, curvature(2.2).total]
    np.testing.assert_allclose(found.total, expected, rtol=1e-10)


def test_a_design_that_raises_spoils_no_other():
    def root(x):
        return jnp.sqrt(eqx.error_if(x, x == 4, "The solver gave up."))

    with pytest.warns(sj.AccuracyWarning, match="1 designs raised .* index 4"):
        found = sj.sweep(root, np.arange(7.0), chunk_size=4)
    np.testing.assert_allclose(found, np.sqrt([0, 1, 2, 3, np.nan, 5, 6]))


def test_compiled_code_is_reused_but_never_stale():
    settings = {"gain": 2.0, "offset": np.zeros(300)}

    def line(x):
        return settings["gain"] * x + settings["offset"]

    np.testing.assert_array_equal(sj.sweep(line, range(3))[:, 150], [0, 2, 4])
    settings["gain"] = 3.0
    np.testing.assert_array_equal(sj.sweep(line, range(3))[:, 150], [0, 3, 6])
    settings["offset"] = np.eye(300)[150]
    compilations = []

    def listener(event, duration, **details):
        compilations.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    found = sj.sweep(lambda x: line(x), range(3))
    jax.monitoring.unregister_event_duration_listener(listener)
    assert not compilations
    np.testing.assert_array_equal(found[:, 150], [1, 4, 7])


def test_under_transformations():
    points = np.linspace(0, 1, 5)

    def total(gain, points):
        return sj.sweep(lambda x: jnp.sin(gain * x), points, chunk_size=2).sum()

    assert jax.jit(total)(2.0, points) == pytest.approx(np.sin(2 * points).sum())
    assert jax.grad(total)(2.0, points) == pytest.approx(points @ np.cos(2 * points))
    np.testing.assert_allclose(jax.grad(total, 1)(2.0, points), 2 * np.cos(2 * points))


def test_a_log_gets_plain_lines(monkeypatch, capsys):
    monkeypatch.setattr("ssmjax.progress._SECONDS_BETWEEN_LINES", 0)
    sj.sweep(jnp.sin, np.ones(4), chunk_size=2)
    assert capsys.readouterr().err == "sweep: 2 of 4 designs\nsweep: 4 of 4 designs\n"


def test_dtypes_and_random_keys():
    assert sj.sweep(jnp.sin, np.ones(3, np.float32)).dtype == jnp.float32
    keys = jax.random.split(jax.random.key(0), 3)
    expected = [jax.random.normal(key) for key in keys]
    np.testing.assert_allclose(sj.sweep(jax.random.normal, keys, chunk_size=2), expected)


def test_the_default_chunk_bounds_memory():
    sizes = []

    @jax.custom_batching.custom_vmap
    def watched(x):
        return x

    @watched.def_vmap
    def _(size, batched, x):
        sizes.append(size)
        return x, True

    def large(x):  # 128 MiB for each design, although the compiler never forms it.
        return jnp.full((4096, 4096), watched(x))[0, 0]

    np.testing.assert_array_equal(sj.sweep(large, np.arange(100.0)), np.arange(100.0))
    assert 1 <= max(sizes) <= 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": 1.0}, "leading axis"),
        ({"parameters": {}}, "leading axis"),
        ({"parameters": {"a": [1, 2], "b": [1, 2, 3]}}, "leading axis"),
        ({"parameters": [[1, 2], [3]]}, "unequal length"),
        ({"parameters": ["pinned", "clamped"]}, "arrays of numbers"),
        ({"function": float}, "could not trace"),
        ({"function": [1.0]}, "function first"),
        ({"chunk_size": 0}, "whole number"),
        ({"devices": []}, "no device"),
        ({"devices": 4}, "no device"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(sj.InputError, match=message):
        sj.sweep(**({"function": jnp.sin, "parameters": [1.0, 2.0]} | arguments))


def test_no_batch_of_factorisations_is_left_on_a_cpu(monkeypatch):
    """Two of those at once can deadlock. They hide in loops, branches and solves."""
    matrices = np.random.default_rng(0).normal(size=(3, 2, 12, 12))

    def factorised(pair):
        def step(_, x):
            return jnp.linalg.solve(pair, x)

        moved = jax.lax.fori_loop(0, 2, step, pair)
        spectrum = jax.lax.cond(
            pair.sum() > 0, jnp.linalg.eigvalsh, jnp.linalg.svdvals, pair @ pair.mT
        )
        return (
            moved,
            jnp.sort(spectrum),
            jnp.abs(jnp.linalg.qr(pair)[1]),
            jnp.linalg.cholesky(pair @ pair.mT),
        )

    module, texts = sys.modules["ssmjax.design.sweep"], []
    run = module._run
    monkeypatch.setattr(module, "_run", lambda *x: texts.append(run.lower(*x).as_text()) or run(*x))
    moved, spectrum, triangle, root = sj.sweep(factorised, matrices, devices=jax.devices("cpu"))
    calls = [line for line in texts[0].splitlines() if "custom_call @lapack" in line]
    assert len(calls) >= 6 and not [line for line in calls if "x12x12x" in line]
    squares = matrices @ matrices.swapaxes(2, 3)
    assert np.allclose(moved, np.linalg.inv(matrices))
    assert np.allclose(spectrum, np.linalg.eigvalsh(squares))
    assert np.allclose(triangle, abs(np.linalg.qr(matrices)[1]))
    assert np.allclose(root, np.linalg.cholesky(squares))
