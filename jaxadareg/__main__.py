"""`python -m jaxadareg`: a sparse classifier for the Wisconsin breast cancer data, as published."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxadareg as jar

_WEIGHT = 0.01


def _logistic_loss(model: dict[str, Array], features: Array, signs: Array) -> Array:
    return jnp.mean(jax.nn.softplus(-signs * (features @ model["weights"] + model["bias"])))


def _reference(features: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """scikit-learn's weights. It needs standardised features, and we turn its answer back."""
    from sklearn.linear_model import LogisticRegression

    spread, strength = features.std(axis=0), _WEIGHT * len(signs)
    model = LogisticRegression(l1_ratio=1, solver="saga", tol=1e-9, max_iter=10**5)
    is_renamed = "alpha" in model.get_params()  # since scikit-learn 1.10
    model.set_params(**({"alpha": strength} if is_renamed else {"C": 1 / strength}))
    return model.fit((features - features.mean(axis=0)) / spread, signs).coef_[0] / spread


def _main() -> None:
    try:
        from sklearn.datasets import load_breast_cancer
    except ImportError:
        sys.exit('The demo reads its data with scikit-learn: pip install ".[demo]"')
    data = load_breast_cancer()
    features, signs, spread = data.data, 2.0 * data.target - 1, data.data.std(axis=0)
    start = {"weights": jnp.zeros(len(spread)), "bias": 0.0}
    penalty = jar.prox.L1({"weights": _WEIGHT * spread, "bias": 0.0})

    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        sol = jar.minimize(_logistic_loss, start, penalty, args=(features, signs))
        seconds.append(time.perf_counter() - began)

    ours, theirs = np.asarray(sol.x["weights"]), _reference(features, signs)
    print(f"L1 logistic regression: {len(signs)} tumours, {len(spread)} raw features")
    print(f"whose spreads run from {spread.min():.3f} to {spread.max():.0f}")
    print(f"device: {jax.devices()[0].device_kind}\n\n{sol}\n")
    print(f"{'jaxadareg':>12}{'scikit-learn':>14}")
    for index in np.flatnonzero((ours != 0) | (theirs != 0)):
        print(f"{ours[index]:12.4f}{theirs[index]:14.4f}  {data.feature_names[index]}")
    error = np.linalg.norm((ours - theirs) * spread) / np.linalg.norm(theirs * spread)
    print(f"\nThe other weights are 0. Standardised, the two differ by {error:.1e} of their size.")
    print(f"time: {1000 * seconds[1]:.1f} ms, after {seconds[0]:.1f} s for the first call")


if __name__ == "__main__":
    _main()
