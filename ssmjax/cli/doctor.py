"""`ssmjax doctor`: does a known case come out right on this machine's device, and how fast?"""

import contextlib
import os
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ssmjax.design import host_device
from ssmjax.errors import InputError
from ssmjax.manifold import curvature, normal_form, spectral_submanifold
from ssmjax.models import box, solid, three_mass
from ssmjax.response import periodic_orbit
from ssmjax.system import Forcing
from ssmjax.tables import Table

# The three-mass system's total curvature by dense NumPy solves, and its rms at resonance by
# SciPy's time integration.
KNOWN = (-18.220747, 0.08488567)
_TOLERANCES = {"float32": (1e-4, 1e-2), "float64": (1e-5, 1e-4)}
_DESIGNS = 32
# Just over the size at which the matrices are sparse.
_BAR_CELLS, _SPARSE_TOLERANCE = (24, 2, 2), 1e-5


class _Run(NamedTuple):
    values: Float[np.ndarray, "designs 2"]
    compile_seconds: float
    seconds: float


def _case(frequencies: Float[Array, "3"]) -> tuple[Array, Array]:
    system = three_mass(frequencies)
    orbit = periodic_orbit(system, Forcing(0.02, 2.0))
    return curvature(spectral_submanifold(system, [0])).total, orbit.rms


def _measure(device: jax.Device, dtype: str) -> _Run:
    with jax.enable_x64(dtype == "float64"), jax.default_device(device):
        # The first design is the known one.
        designs = np.linspace([2, 3, 5], [2.3, 3, 5.5], _DESIGNS).astype(dtype)
        batch, times = jax.jit(jax.vmap(_case)), []
        for _ in range(3):
            start = time.perf_counter()
            values = np.stack(jax.device_get(batch(jax.device_put(designs, device))), axis=1)
            times.append(time.perf_counter() - start)
    return _Run(values, max(times[0] - min(times), 0), min(times))


def _check(device: jax.Device, host: jax.Device | None, dtype: str) -> tuple[Table, bool]:
    """The default device's results, beside the CPU's where that is another device."""
    runs = {d: _measure(d, dtype) for d in dict.fromkeys([device, host or device])}
    baseline, rows, passed = runs[host or device], [], True
    for owner, run in runs.items():
        error = np.abs(run.values[0] / KNOWN - 1)
        gap = np.abs(run.values / baseline.values - 1).max(axis=0)
        right = bool(np.all(np.maximum(error, gap) <= _TOLERANCES[dtype]))
        passed &= right
        results = [*(f"{value:.7g}" for value in run.values[0]), f"{error.max():.0e}"]
        times = f"{run.compile_seconds:.1f}", f"{run.seconds:.3f}"
        apart = f"{gap.max():.0e}" if host else "-"
        speed = f"{baseline.seconds / run.seconds:.2f}" if host else "-"
        rows.append([str(owner), *results, apart, *times, speed, "ok" if right else "WRONG"])
    header = "device", "curvature", "rms", "error", "from CPU", "compile s", "run s", "speed-up", ""
    return Table(f"In {dtype}:", header, rows), passed


@contextlib.contextmanager
def _using(solver: str) -> Iterator[None]:
    before, os.environ["SSMJAX_SOLVER"] = os.environ.get("SSMJAX_SOLVER", ""), solver
    try:
        yield
    finally:
        os.environ["SSMJAX_SOLVER"] = before


def _mesh_job(solver: str) -> tuple[Float[np.ndarray, "2"], float]:
    """A steel bar's first frequency and its hardening by that sparse solver, and the seconds."""
    start = time.perf_counter()
    with jax.enable_x64(True), _using(solver):
        bar = solid(box((0.3, 0.02, 0.004), _BAR_CELLS), 2.1e11, 0.3, 7800, ["x0", "x1"])
        form = normal_form(bar, [0], order=3)
        values = np.imag([form.coefficient((1, 0)), form.coefficient((2, 1))])
    return values, time.perf_counter() - start


def _check_sparse() -> tuple[Table, bool]:
    runs = {solver: _mesh_job(solver) for solver in ("jax", "superlu")}
    gap = np.abs(runs["jax"][0] / runs["superlu"][0] - 1).max()
    rows = [[name, *(f"{x:.7g}" for x in values), f"{t:.1f}"] for name, (values, t) in runs.items()]
    right = bool(gap <= _SPARSE_TOLERANCE)
    title = (
        f"A small mesh by the device's sparse solver and by the host's. They are {gap:.0e} apart: "
        + ("ok." if right else "WRONG. Set SSMJAX_SOLVER=superlu.")
    )
    return Table(title, ["solver", "frequency", "hardening", "s, with compiling"], rows), right


def run() -> int:
    """Print the report. The result is the exit status: 0 if every check passed, and else 1."""
    packages = (f"{name} {version(name)}" for name in ("ssmjax", "jax", "jaxlib", "diffrax"))
    print(f"{', '.join(packages)}, Python {platform.python_version()}")
    try:
        devices, host = jax.devices(), host_device()
    except RuntimeError as error:
        print(f"JAX could not start: {error}\nFAILED. Check the driver, and `JAX_PLATFORMS`.")
        return 1
    (device,) = jax.numpy.zeros(()).devices()
    rows = [[str(d), d.platform, d.device_kind, "default" * (d == device)] for d in devices]
    print(Table("Devices:", ["device", "platform", "kind", ""], rows).text())
    if device.platform == "cpu":
        print("The default device is the CPU. For others, install ssmjax[cuda] or ssmjax[tpu].")
    print(
        f"Precision: arrays default to {jax.dtypes.canonicalize_dtype(float)}; "
        "ssmjax's own matrix products ask for the highest precision."
    )
    print(
        f"Known case: the three-mass system has curvature {KNOWN[0]:.7g} and rms {KNOWN[1]:.7g}. "
        f"Solving {_DESIGNS} designs at once, after compiling.",
        flush=True,
    )
    passed = True
    # A TPU has no dependable float64.
    dense = {f"In {dtype}": partial(_check, device, host, dtype) for dtype in _TOLERANCES}
    checks: dict[str, Callable[[], tuple[Table, bool]]] = {**dense, "On a mesh": _check_sparse}
    for name, check in list(checks.items())[: 1 if device.platform == "tpu" else None]:
        try:
            table, right = check()
        except (RuntimeError, InputError) as error:
            table, right = Table(f"{name} the case could not run: {error}"), False
        print(table.text(), flush=True)
        passed &= right
    failure = "FAILED. Do not trust this set-up: reinstall JAX, or set JAX_PLATFORMS=cpu."
    print("All checks passed." if passed else failure)
    return int(not passed)
