"""Draw the picture that opens algorithms.md: `python docs/draw_idea.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxadareg as jar

CURVATURES, START = np.array([0.002, 1.0]), np.array([-10.0, 1.6])

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3), constrained_layout=True)
grid = np.stack(np.meshgrid(np.linspace(-11, 2, 200), np.linspace(-1, 2, 200)), axis=-1)
left.contour(*grid.T, np.sqrt(grid**2 @ CURVATURES).T, 10, colors="lightgrey")
sigmas = np.array([1, 1 / 32, 1 / 1024])[:, None]
points = np.vstack([START, sigmas * START / (CURVATURES + sigmas), [0, 0]])
left.plot(*points[:-1].T, "o")
left.plot(*points[-1], "k*")
labels = "anchor", "σ = 1", "σ = 1/32", "σ = 1/1024", "solution"
for label, point in zip(labels, points, strict=True):
    left.annotate(label, point, xytext=(0, 8), textcoords="offset points", ha="center")
left.set(title="The minimiser with a pull of strength σ", xticks=[], yticks=[])

options = {"solver": jar.RAdaAPG(), "atol": 1e-3, "history": 500}
sol = jar.minimize(lambda x: x**2 @ CURVATURES / 2, START, **options)
right.semilogy(sol.history.num_steps, sol.history.residual, label="residual")
right.semilogy(sol.history.num_steps, sol.history.sigma, label="σ", drawstyle="steps-post")
right.set(title="RAdaAPG lowers σ only until it is small enough", xlabel="step")
right.legend()
fig.savefig(Path(__file__).parent / "images" / "idea.png", dpi=90)
