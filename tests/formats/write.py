"""Write the files of the current format: `python -m tests.formats.write tests/formats/<version>`.

Run it once for each new version, on the oldest supported JAX. It uses only public names.
"""

import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxadareg as jar

STEPS, WEIGHT = 6, 0.5
SOLVERS = {
    "AdaReg": jar.AdaReg(),
    "momentum": jar.AdaReg(shortcut="momentum"),
    "RAdaAPG": jar.RAdaAPG(),
    "AdaAPG": jar.AdaAPG(),
}
A = np.cos(np.arange(36.0).reshape(12, 3) ** 2) * [1, 2, 40]
B = 3 + np.sin(np.arange(12.0)) + A[:, 0]
X0 = {"w": np.zeros(3), "b": 0.0}
TERM = jar.prox.L1({"w": WEIGHT, "b": 0.0})


def misfit(x, A, b):
    return jnp.sum((A @ x["w"] + x["b"] - b) ** 2) / 2


def with_aux(x, A, b):
    return misfit(x, A, b), {"fit": A[:2] @ x["w"]}


def problem():
    return jar.Problem(misfit, TERM, (A, B))


def summary(source, names):
    """The public numbers of a state or a solution."""
    numbers = {name: float(getattr(source, name)) for name in names.split()}
    return numbers | {"x": np.append(source.x["w"], source.x["b"]).tolist()}


def summary_of_state(state):
    return summary(state, "residual lipschitz sigma num_evals num_steps")


def summary_of_solution(sol):
    return summary(sol, "value residual tolerance status num_evals num_steps lipschitz") | {
        "aux": sol.aux["fit"].tolist(),
        "history": np.array(sol.history, float).tolist(),
        "state": summary_of_state(sol.state),
    }


def smooth(x):
    return misfit(x, A, B)


def write_loops(folder):
    """What those who own their loop pickle, after some steps."""
    solver, optimizer = jar.AdaReg(), jar.as_optax(TERM)
    state, x, optax_state = solver.init(problem(), X0), X0, optimizer.init(X0)
    for _ in range(STEPS):
        state = solver.step(problem(), state)
        updates, optax_state = optimizer.update(x, optax_state, x, value_fn=smooth)
        x = jax.tree.map(jnp.add, x, updates)
    stored = {
        "solver": solver,
        "state": state,
        "x": x,
        "optax": optax_state,
        "status": jar.Status(1),
    }
    (folder / "loops.pickle").write_bytes(pickle.dumps(stored, protocol=5))


def write(folder):
    write_loops(folder)
    expected = {}
    for name, solver in SOLVERS.items():
        state = solver.init(problem(), X0)
        for _ in range(STEPS):
            state = solver.step(problem(), state)
        np.savez_compressed(folder / f"{name}.npz", *jax.tree.leaves(state))
        options = {"solver": solver, "has_aux": True, "history": 2, "rtol": 1e-4}
        sol = jar.minimize(with_aux, X0, TERM, args=(A, B), **options)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(sol, protocol=5))
        expected[name] = {"state": summary_of_state(state), "solution": summary_of_solution(sol)}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
