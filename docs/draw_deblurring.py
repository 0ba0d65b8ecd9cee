"""Draw the picture in guides/images.md from its own example: `python docs/draw_deblurring.py`."""

from pathlib import Path

import matplotlib.pyplot as plt

HERE, names = Path(__file__).parent, {}
guide = (HERE / "guides" / "images.md").read_text("utf-8")
exec(guide.split("```")[1].removeprefix("python"), names)

images = {"picture": names["picture"], "observed": names["observed"], "sol.x": names["sol"].x}
fig, axes = plt.subplots(1, 3, figsize=(7, 2.6), constrained_layout=True)
for ax, (title, image) in zip(axes, images.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
fig.savefig(HERE / "images" / "deblurring.png", dpi=90)
