"""The picture of the speed-ups."""

from pathlib import Path

from matplotlib import pyplot, ticker

from benchmarks.report import FAMILIES, Races, speed_ups


def draw(races: dict[str, Races], path: Path) -> None:
    figure, panels = pyplot.subplots(
        1,
        len(races),
        figsize=(9, 5.6),
        sharex=True,
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    for panel, (dtype, by_problem) in zip(panels[0], races.items(), strict=True):
        names = list(by_problem)
        for index, (peer, marker) in enumerate(zip(FAMILIES, "os^vDXP", strict=True)):
            colour = f"C{index}"
            panel.scatter([], [], marker=marker, color=colour, label=peer)
            for name, (ratio, is_reached) in speed_ups(by_problem, FAMILIES[peer]).items():
                fill = colour if is_reached else "none"
                panel.scatter(ratio, names.index(name), 28, marker=marker, fc=fill, ec=colour)
        panel.axvline(1, color="black", linewidth=1)
        panel.set(xscale="log", title=dtype, ylim=(len(names) - 0.5, -0.5))
        panel.set_yticks(range(len(names)), names)
        panel.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}×"))
        panel.grid(alpha=0.25)
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside upper center", ncols=len(FAMILIES)
    )
    figure.supxlabel(
        "The peer's time ÷ jaxadareg's. Right of the line we win. Hollow: the peer did not finish.",
        fontsize="medium",
    )
    figure.savefig(path, dpi=90)
