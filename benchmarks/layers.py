"""Training through a constrained layer, beside qpax: `python -m benchmarks.layers`.

A network predicts costs c, and the layer minimises c·x + 0.03·‖x‖²/2 over a polytope. The loss is
the true cost of that x. Every entrant gets the same data, first weights and batches, in float64.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import qpax

import jaxadareg as jar
from benchmarks import page, timing

SMOOTHING, RIDGE = 0.2, 0.03
SEEDS, STAGES, STEPS, BATCH, FEATURES, HIDDEN = range(1, 6), 10, 20, 16, 5, 32
OPTIMIZER = optax.adam(1e-2)

Layer = Callable[[jax.Array], jax.Array]


class Polytope(NamedTuple):
    """0 ≤ x ≤ 1 and lower ≤ K·x ≤ upper."""

    K: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    term: jar.prox.Term | None = None  # that says it all, if there is one


def route(side: int = 4) -> Polytope:
    """A unit of flow from one corner of a grid to the other, moving right or down."""
    nodes = np.arange(side**2).reshape(side, side)
    tails = np.append(nodes[:, :-1], nodes[:-1])
    heads = np.append(nodes[:, 1:], nodes[1:])
    outflow = (np.eye(side**2)[tails] - np.eye(side**2)[heads]).T[:-1]
    source = np.eye(len(outflow))[0]
    return Polytope(outflow, source, source)


def matching(size: int = 5) -> Polytope:
    sums = np.vstack([np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))])
    return Polytope(sums[:-1], np.ones(2 * size - 1), np.ones(2 * size - 1))


def menu(courses: int = 4, dishes: int = 6) -> Polytope:
    """One dish for each course."""
    sums, ones = np.kron(np.eye(courses), np.ones(dishes)), np.ones(courses)
    rows = jar.prox.Orthogonal(jar.prox.Simplex(axis=1), lambda x: x.reshape(courses, dishes))
    return Polytope(sums, ones, ones, rows)


def battery(hours: int = 24) -> Polytope:
    """x − ½ is what is bought in each hour. The store starts half full, and holds 3."""
    steady = np.arange(1, hours + 1) / 2
    return Polytope(np.tri(hours), steady - 1.5, steady + 1.5)


POLYTOPES = {"route": route, "matching": matching, "battery": battery, "menu": menu}


def our_layer(polytope: Polytope, smoothing: float) -> Layer:
    K, lower, upper, term = polytope
    rows = () if term else jar.Composite(jar.prox.Box(lower, upper), K)

    def layer(c: jax.Array) -> jax.Array:
        def cost(x: jax.Array) -> jax.Array:
            return c @ x + RIDGE * x @ x / 2

        allowed = term or jar.prox.Box(0.0, 1.0)
        return jar.minimize(cost, jnp.zeros_like(c), allowed, composite=rows, smoothing=smoothing).x

    return layer


def qpax_layer(polytope: Polytope) -> Layer:
    (K, lower, upper, _), eye = polytope, np.eye(polytope.K.shape[1])
    is_equation, zeros = lower == upper, np.zeros(len(eye))
    G = np.vstack([eye, -eye, K[~is_equation], -K[~is_equation]])
    h = np.concatenate([zeros + 1, zeros, upper[~is_equation], -lower[~is_equation]])
    matrices = tuple(map(jnp.asarray, (K[is_equation], lower[is_equation], G, h)))
    return lambda c: qpax.solve_qp_primal(jnp.asarray(RIDGE * eye), c, *matrices)


class Trial(NamedTuple):
    network: Any
    batches: tuple[np.ndarray, np.ndarray]  # features and costs, by stage and step
    held_out: tuple[np.ndarray, np.ndarray]


def trial_of(size: int, seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(2, FEATURES, size)) / FEATURES**0.5

    def drawn(*shape: int) -> tuple[np.ndarray, np.ndarray]:
        features = rng.normal(size=(*shape, FEATURES))
        costs = features @ mixing[0] + np.sin(2 * features @ mixing[1]) / 2
        return features, costs + 0.2 * rng.normal(size=costs.shape)

    shapes = (FEATURES, HIDDEN), (HIDDEN, size)
    network = [(rng.normal(size=shape) / shape[0] ** 0.5, np.zeros(shape[1])) for shape in shapes]
    return Trial(network, drawn(STAGES, STEPS, BATCH), drawn(256))


def predicted(network: Any, features: jax.Array) -> jax.Array:
    (W, b), (V, d) = network
    return jnp.tanh(features @ W + b) @ V + d


def stage_of(layer: Layer) -> Callable[..., Any]:
    """`STEPS` steps of training, as one program."""

    def loss(network: Any, features: jax.Array, costs: jax.Array) -> jax.Array:
        return jnp.sum(costs * jax.vmap(layer)(predicted(network, features))) / len(costs)

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        updates, state = OPTIMIZER.update(jax.grad(loss)(carry[0], *batch), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.jit(lambda carry, batches: jax.lax.scan(step, carry, batches)[0])


def regret(decide: Layer, network: Any, features: np.ndarray, costs: np.ndarray) -> float:
    """The cost above that of knowing the costs, as a share of that of knowing only their mean."""
    guesses = predicted(network, features), costs, np.broadcast_to(costs.mean(0), costs.shape)
    own, least, blind = (float(jnp.sum(costs * decide(jnp.asarray(c)))) for c in guesses)
    return (own - least) / (blind - least)


class Race(NamedTuple):
    curves: dict[str, np.ndarray]  # of the regret, by seed and stage
    runs: dict[str, list[Callable[[], Any]]]  # each entrant's stage, from the same few networks


def trained(polytope: Polytope) -> Race:
    layers = {"exact": our_layer(polytope, 0), "smoothed": our_layer(polytope, SMOOTHING)}
    layers["qpax"] = qpax_layer(polytope)
    stages = {name: stage_of(layer) for name, layer in layers.items()}
    decide = jax.jit(jax.vmap(layers["qpax"]))  # One judge for all.
    curves, starts = {name: [] for name in stages}, []
    for seed in SEEDS:
        network, batches, held_out = trial_of(polytope.K.shape[1], seed)
        for name, stage in stages.items():
            carry, networks = (network, OPTIMIZER.init(network)), [network]
            for index, batch in enumerate(zip(*batches, strict=True)):
                if name == "smoothed" and index == 2 * (seed - SEEDS[0]):
                    starts.append((carry, batch))
                networks.append((carry := stage(carry, batch))[0])
            curves[name].append([regret(decide, each, *held_out) for each in networks])
    runs = {name: [functools.partial(stages[name], *s) for s in starts] for name in stages}
    return Race({name: np.array(curve) for name, curve in curves.items()}, runs)


def row_of(name: str, race: Race) -> list[str]:
    ends = (curve[:, -1] for curve in race.curves.values())
    exact, smoothed, peer = (
        sum(timing.best_seconds(run, budget=0.3) for run in runs) for runs in race.runs.values()
    )
    regrets = (f"{end.mean():.3f} ± {end.std(ddof=1):.3f}" for end in ends)
    return [name, *regrets, f"{smoothed / exact:.2f}", f"{smoothed / peer:.2g}"]


def report(races: dict[str, Race]) -> str:
    header = "layer", "exact", f"`smoothing={SMOOTHING}`", "qpax", "step ÷ exact", "step ÷ qpax"
    return f"{page.machine()}\n\n{page.table(header, [row_of(*item) for item in races.items()])}"


def draw(races: dict[str, Race]) -> None:
    figure, axes = plt.subplots(1, len(races), figsize=(10, 2.8), sharey=True, layout="constrained")
    steps, labels = STEPS * np.arange(STAGES + 1), {"smoothed": f"smoothing={SMOOTHING}"}
    for ax, (title, race) in zip(axes, races.items(), strict=True):
        for name, curves in race.curves.items():
            ax.plot(steps, curves.mean(0), label=labels.get(name, name))
            ax.fill_between(steps, curves.min(0), curves.max(0), alpha=0.2)
        ax.set(title=title, xlabel="step", ylim=(0, 1.1))
    axes[0].set_ylabel("held-out regret")
    axes[0].legend()
    figure.savefig(page.DOCS / "images" / "layers.png", dpi=90)


def write(races: dict[str, Race], text: str) -> None:
    page.rewrite(page.DOCS / "guides" / "layer.md", {"layers": text})
    draw(races)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put table and picture in the guide")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    races = {name: trained(polytope()) for name, polytope in POLYTOPES.items()}
    print(text := report(races))
    if options.write:
        write(races, text)


if __name__ == "__main__":
    main()
