import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ssmjax.cli import doctor
from tests.reference import THREE_MASS


@pytest.mark.slow
def test_the_known_values():
    frequencies, ratios = np.array([2.0, 3.0, 5.0]), np.array([0.01, 0.02, 0.08])

    def rate(t, state):
        q, v = state[:3], state[3:6]
        tension = frequencies**2 * (q + q @ q / 2)
        load = np.array([0.02 * np.cos(2 * t), 0, 0])
        return [*v, *(load - 2 * ratios * frequencies * v - tension - q * tension.sum()), q @ q]

    times = np.pi * np.array([299, 300])
    motion = solve_ivp(rate, (0, times[1]), np.zeros(7), "DOP853", times, rtol=1e-9, atol=1e-12)
    rms = np.sqrt(np.diff(motion.y[6])[0] / np.pi)
    np.testing.assert_allclose(doctor.KNOWN, [sum(THREE_MASS["curvature"]), rms], rtol=1e-6)


@pytest.mark.slow
def test_this_machine_passes(capsys):
    assert doctor.run() == 0
    report = capsys.readouterr().out
    for part in (
        str(jax.devices()[0]),
        "In float32",
        "In float64",
        "apart: ok",
        "All checks passed",
    ):
        assert part in report
    assert jax.config.jax_enable_x64


@pytest.fixture
def mesh_results(monkeypatch):
    results = {"jax": np.ones(2), "superlu": np.ones(2)}
    monkeypatch.setattr(doctor, "_mesh_job", lambda solver: (results[solver], 1.0))
    return results


@pytest.mark.parametrize("fault", [1.001, np.nan])
def test_a_sparse_solver_that_differs_from_the_hosts_fails(
    monkeypatch, capsys, mesh_results, fault
):
    monkeypatch.setattr(doctor, "_measure", lambda *_: doctor._Run(np.array([doctor.KNOWN]), 1, 1))
    assert doctor.run() == 0
    mesh_results["jax"][1] = fault
    assert doctor.run() == 1
    assert "WRONG. Set SSMJAX_SOLVER" in capsys.readouterr().out


@pytest.mark.usefixtures("mesh_results")
@pytest.mark.parametrize("fault", [1.03, np.nan])
@pytest.mark.parametrize("design", [0, 5])
def test_a_device_that_differs_from_the_cpu_fails(monkeypatch, capsys, fault, design):
    def measure(device, dtype):
        values = np.tile(doctor.KNOWN, (8, 1))
        if device != "host":
            values[design, 1] *= fault
        return doctor._Run(values, 1.0, 2.0 if device == "host" else 0.5)

    monkeypatch.setattr(doctor, "host_device", lambda: "host")
    monkeypatch.setattr(doctor, "_measure", measure)
    assert doctor.run() == 1
    report = capsys.readouterr().out
    assert report.count("4.00  WRONG") == report.count("1.00     ok") == 2


@pytest.mark.usefixtures("mesh_results")
def test_a_device_that_cannot_run_fails(monkeypatch, capsys):
    def measure(device, dtype):
        raise jax.errors.JaxRuntimeError("out of memory")

    monkeypatch.setattr(doctor, "_measure", measure)
    assert doctor.run() == 1
    assert "could not run: out of memory" in capsys.readouterr().out
