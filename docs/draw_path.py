"""Draw the picture in guides/choosing_a_weight.md from its example: `python docs/draw_path.py`."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes

DOCS = Path(__file__).parent
guide, names = (DOCS / "guides" / "choosing_a_weight.md").read_text("utf-8"), {}
exec(re.findall(r"```python\n(.*?)```", guide, re.DOTALL)[0], names)
factors, sol, errors, best = (names[name] for name in ("factors", "sol", "errors", "best"))

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3), constrained_layout=True)
left.semilogx(factors, sol.x["w"], label=load_diabetes().feature_names)
left.legend(ncols=2, fontsize="x-small", loc="lower left")
right.semilogx(factors, errors.T, color="lightgrey")
right.semilogx(factors, errors.mean(axis=0), color="black")
for ax, title in ((left, "The coefficients"), (right, "Held-out loss: each fold, and the mean")):
    ax.axvline(factors[best], color="black", linestyle=":")
    ax.set(title=title, xlabel="factor", xlim=(factors[0], factors[-1]))
fig.savefig(DOCS / "images" / "path.png", dpi=90)
