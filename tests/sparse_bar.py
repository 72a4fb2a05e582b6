"""A clamped steel bar that is just large enough for its matrices to be sparse."""

import jax
import numpy as np

import ssmjax as sj

with jax.enable_x64(True):
    BAR = sj.models.box((0.3, 0.02, 0.004), (24, 2, 2))


def sparse_bar(nodes):
    mesh = sj.Mesh(nodes, BAR.cells, BAR.groups)
    return sj.models.solid(mesh, 2.1e11, 0.3, 7800, ["x0", "x1"], sj.Rayleigh(mass=60.0))


def bar_rms(nodes):
    """Of an orbit below the first resonance, on the span of the normal form."""
    part = sparse_bar(nodes)
    model = sj.project(part, sj.normal_form(part, [0], order=2))
    return sj.periodic_orbit(model, sj.Forcing(1000.0, 1200.0), method=sj.HarmonicBalance(4)).rms


def tapered(part):
    """The nodes, with the far end thicker by this part."""
    x, y, z = np.asarray(BAR.nodes).T
    return jax.numpy.stack([x, y, z * (1 + part * x / 0.3)], axis=1)
