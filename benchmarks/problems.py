"""The benchmark's problems: twelve small ones, and larger ones of real size."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.signal
import scipy.sparse
from jax import Array
from jax.experimental import sparse
from sklearn import datasets, linear_model, preprocessing
from sklearn.metrics.pairwise import rbf_kernel

from benchmarks.data import DATA_FOLDER
from jaxadareg import LinearModel, prox


@dataclasses.dataclass(frozen=True)
class Case:
    """Minimise fun(x, *args) + term(x) from x0."""

    fun: Callable[..., Array]
    x0: Any
    term: prox.Term
    args: tuple[Any, ...] = ()

    @property
    def is_sparse_model(self) -> bool:
        return self.fun in LINEAR_MODELS and isinstance(self.term, prox.L1)

    def astype(self, dtype: Any) -> "Case":
        """The same problem with its start and its data on the device, in `dtype`."""

        def convert(leaf: Any) -> Array:
            return jnp.asarray(leaf, dtype if leaf.dtype.kind == "f" else None)

        x0, args = jax.tree.map(convert, (self.x0, self.args))
        return dataclasses.replace(self, x0=x0, args=args)


def least_squares(x: Array, A: Array, b: Array) -> Array:
    return jnp.mean((A @ x - b) ** 2) / 2


def fourth_powers(x: Array, A: Array, b: Array) -> Array:
    return jnp.mean((A @ x - b) ** 4) / 4


def logistic(x: Array, A: Array, signs: Array) -> Array:
    return jnp.mean(jax.nn.softplus(-signs * (A @ x)))


# The same two functions, in the form that shows the solver their matrix.
LINEAR_MODELS = {
    least_squares: LinearModel(lambda z, b: jnp.mean((z - b) ** 2) / 2),
    logistic: LinearModel(lambda z, signs: jnp.mean(jax.nn.softplus(-signs * z))),
}


def softmax(W: Array, A: Array, one_hot: Array) -> Array:
    return -jnp.sum(one_hot * jax.nn.log_softmax(A @ W)) / len(A)


def svm_dual(x: Array, Q: Array) -> Array:
    return x @ (Q @ x) / 2 - jnp.sum(x)


def blurred_misfit(image: Array, blur: Array, seen: Array) -> Array:
    return jnp.sum((blur @ image @ blur.T - seen) ** 2) / 2


def masked_misfit(image: Array, mask: Array, seen: Array) -> Array:
    return jnp.sum((mask * (image - seen)) ** 2) / 2


def smoothed_misfit(image: Array, mask: Array, seen: Array) -> Array:
    """With a total variation whose kink is rounded off."""
    jumps = (jnp.diff(image, axis=axis) for axis in (0, 1))
    variation = sum(jnp.sum(jnp.sqrt(jump**2 + 0.02**2)) for jump in jumps)
    return masked_misfit(image, mask, seen) + 0.02 * variation


def worst_function(x: Array) -> Array:
    """Nesterov's hardest quadratic, with L = 1."""
    return (x[0] ** 2 + jnp.sum(jnp.diff(x) ** 2) + x[-1] ** 2) / 8 - x[0] / 4


def logistic_model(weight: float, rows: int, **options: Any) -> Any:
    """scikit-learn's model for `logistic` + weight·‖x‖₁."""
    model = linear_model.LogisticRegression(l1_ratio=1, random_state=0, **options)
    if "alpha" in model.get_params():  # Version 1.10 retires both C and liblinear.
        return model.set_params(alpha=weight * rows, solver="newton-cd")
    return model.set_params(C=1 / (weight * rows), solver="liblinear")


def _lasso(A: Any, b: np.ndarray, divisor: float) -> Case:
    largest_weight = np.abs(A.T @ b).max() / len(b)
    return Case(least_squares, np.zeros(A.shape[1]), prox.L1(largest_weight / divisor), (A, b))


def _cubic_diabetes() -> tuple[np.ndarray, np.ndarray]:
    A, b = datasets.load_diabetes(return_X_y=True)
    cubic = preprocessing.PolynomialFeatures(3, include_bias=False).fit_transform(A)
    return preprocessing.scale(cubic), preprocessing.scale(b)


def diabetes_lasso(divisor: float) -> Case:
    return _lasso(*_cubic_diabetes(), divisor)


def gaussian_lasso(rows: int, columns: int, divisor: float) -> Case:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, columns))
    truth = np.where(np.arange(columns) < columns // 50, rng.normal(size=columns), 0)
    return _lasso(A, A @ truth + 0.01 * rng.normal(size=rows), divisor)


def _correlated(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring columns have a correlation of 0.6, and the signal is three times the noise."""
    rng = np.random.default_rng(0)
    A = scipy.signal.lfilter([0.8], [1, -0.6], rng.normal(size=(rows, columns)))
    on = rng.choice(columns, min(rows, columns) // 10, replace=False)
    signal = A[:, on] @ rng.normal(size=len(on))
    return A, signal + signal.std() / 3 * rng.normal(size=rows)


def correlated_lasso(rows: int, columns: int, divisor: float) -> Case:
    return _lasso(*_correlated(rows, columns), divisor)


def _classifier(A: Any, scores: np.ndarray, divisor: float) -> Case:
    signs = np.sign(scores)
    largest_weight = np.abs(A.T @ signs).max() / (2 * len(signs))
    design = sparse.BCOO.from_scipy_sparse(A) if scipy.sparse.issparse(A) else A
    return Case(logistic, np.zeros(A.shape[1]), prox.L1(largest_weight / divisor), (design, signs))


def correlated_logistic() -> Case:
    return _classifier(*_correlated(1000, 5000), 10)


def word_counts() -> Case:
    """5,000 rows of unit length with about 80 of 10⁵ columns each, drawn by Zipf's law."""
    rng, (rows, columns) = np.random.default_rng(0), (5000, 100_000)
    odds = 1 / (np.arange(columns) + 10)
    places = np.repeat(np.arange(rows), 80), rng.choice(columns, 80 * rows, p=odds / odds.sum())
    A = preprocessing.normalize(
        scipy.sparse.csr_matrix((np.ones(80 * rows), places), (rows, columns))
    )
    signal = A[:, :2000] @ rng.normal(size=2000)
    return _classifier(A, signal + signal.std() / 3 * rng.normal(size=rows), 30)


def l4_regression() -> Case:
    A, b = _cubic_diabetes()
    return Case(fourth_powers, np.zeros(A.shape[1]), prox.Zero(), (A[:100], b[:100]))


def cancer_logistic(standardise: bool, weight: float) -> Case:
    A, labels = datasets.load_breast_cancer(return_X_y=True)
    A = preprocessing.scale(A) if standardise else A
    return Case(logistic, np.zeros(A.shape[1]), prox.L1(weight), (A, 2.0 * labels - 1))


def adult_logistic() -> Case:
    A, signs = datasets.load_svmlight_file(DATA_FOLDER / "libsvm" / "a9a")
    design = sparse.BCOO.from_scipy_sparse(A)
    return Case(logistic, np.zeros(A.shape[1]), prox.L1(1e-3), (design, signs))


def _digits() -> tuple[np.ndarray, np.ndarray]:
    pixels, labels = datasets.load_digits(return_X_y=True)
    return pixels / 16, labels


def digits_softmax() -> Case:
    A, labels = _digits()
    return Case(softmax, np.zeros((64, 10)), prox.GroupL2(2e-3, axis=1), (A, np.eye(10)[labels]))


def digits_svm() -> Case:
    A, labels = (array[:600] for array in _digits())
    signs = 2.0 * (labels % 2) - 1
    Q = np.outer(signs, signs) * rbf_kernel(A, gamma=1 / (A.shape[1] * A.var()))
    return Case(svm_dual, np.zeros(600), prox.Box(0.0, 10.0), (Q,))


def digit_mixture() -> Case:
    A, _ = _digits()
    return Case(least_squares, np.full(800, 1 / 800), prox.Simplex(), (A[1:801].T.copy(), A[0]))


def photograph(size: int, name: str = "china") -> np.ndarray:
    """A grey square from one of scikit-learn's photographs, with values in [0, 1]."""
    grey = datasets.load_sample_image(f"{name}.jpg")[100:356, 64:320].mean(axis=2) / 255
    return grey.reshape(size, 256 // size, size, 256 // size).mean(axis=(1, 3))


def deblurring(size: int) -> Case:
    blur = np.exp(-((np.arange(size)[:, None] - np.arange(size)) ** 2) / (2 * 1.5**2))
    blur[blur < 1e-6] = 0  # Subnormal numbers would slow every solver.
    blur /= blur.sum(axis=1, keepdims=True)
    noise = 1e-3 * np.random.default_rng(0).normal(size=(size, size))
    seen = blur @ photograph(size) @ blur.T + noise
    return Case(blurred_misfit, np.zeros((size, size)), prox.Box(0.0, 1.0), (blur, seen))


def completion() -> Case:
    mask = (np.random.default_rng(0).random((64, 64)) < 0.4).astype(float)
    return Case(masked_misfit, np.zeros((64, 64)), prox.Nuclear(0.1), (mask, photograph(64)))


def inpainting() -> Case:
    image = np.clip(scipy.ndimage.zoom(photograph(256), 2), 0, 1)
    rng = np.random.default_rng(0)
    mask, noise = rng.random(image.shape) < 0.3, 0.05 * rng.normal(size=image.shape)
    seen = mask * (image + noise)
    return Case(smoothed_misfit, np.zeros_like(image), prox.Box(0.0, 1.0), (1.0 * mask, seen))


def nesterov() -> Case:
    return Case(worst_function, np.zeros(500), prox.Zero())


SMALL: dict[str, Callable[[], Case]] = {
    "lasso-easy": functools.partial(diabetes_lasso, 10),
    "lasso-hard": functools.partial(diabetes_lasso, 1000),
    "l4": l4_regression,
    "logistic": functools.partial(cancer_logistic, True, 1e-3),
    "logistic-raw": functools.partial(cancer_logistic, False, 1e-2),
    "softmax": digits_softmax,
    "svm": digits_svm,
    "simplex": digit_mixture,
    "deblur": functools.partial(deblurring, 64),
    "nuclear": completion,
    "nesterov": nesterov,
    "lasso-gaussian": functools.partial(gaussian_lasso, 200, 1000, 200),
}
LARGE: dict[str, Callable[[], Case]] = {
    "lasso-large": functools.partial(gaussian_lasso, 1000, 4000, 200),
    "lasso-wide": functools.partial(correlated_lasso, 200, 20_000, 20),
    "lasso-square": functools.partial(correlated_lasso, 1000, 2000, 20),
    "lasso-tall": functools.partial(correlated_lasso, 10_000, 200, 100),
    "logistic-wide": correlated_logistic,
    "a9a": adult_logistic,
    "words": word_counts,
    "deblur-large": functools.partial(deblurring, 256),
    "inpaint": inpainting,
}
