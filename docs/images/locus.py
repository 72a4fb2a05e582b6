"""Draws locus.png beside this file: `python docs/images/locus.py`."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt

import ssmjax as sj

jax.config.update("jax_enable_x64", True)

duffing = sj.System([[1.0]], [[1.0]], [[0.05]], lambda q, v: q**3, load=[1.0])
forcing = sj.Forcing(0.05, (0.8, 1.6))
fold = sj.forced_response(duffing, forcing).folds[0]

figure, ax = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
sj.plot.locus(sj.follow_bifurcation(duffing, forcing, fold, (0.005, 0.08)), ax=ax)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
