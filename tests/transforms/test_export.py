"""What a GPU or a TPU would be given. These programs are lowered, and not run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxadareg as jar
from jaxadareg import prox
from tests.prox.cases import CASES
from tests.transforms.support import equations, squares

SIZES = [x.size for *_, x in CASES]
A = np.ones((3, sum(SIZES)), np.float32)


class EveryTerm(prox.Term):
    """Each term on its own slice of x, so that one solve holds them all."""

    def __init__(self):
        self.terms = [term for _, term, _ in CASES]

    def parts(self, x):
        slices = jnp.split(x, np.cumsum(SIZES)[:-1])
        shaped = (part.reshape(like.shape) for part, (*_, like) in zip(slices, CASES, strict=True))
        return zip(self.terms, shaped, strict=True)

    def prox(self, x, step):
        return jnp.concatenate([term.prox(part, step).ravel() for term, part in self.parts(x)])

    def __call__(self, x):
        return sum(term(part) for term, part in self.parts(x) if term.has_value)


def is_wide(var):
    return var.aval.dtype in (np.float64, np.complex128)


def lowered(function, *inputs):
    """The module for both back ends, once its program is seen to compute nothing in float64."""
    function = jax.jit(function)
    for eqn in equations(function.trace(*inputs).jaxpr):
        # With x64 on, a Python number is a float64 scalar until it meets an array.
        assert not any(var.aval.shape for var in eqn.invars if is_wide(var)), eqn
        assert not any(map(is_wide, eqn.outvars)), eqn
    return export.export(function, platforms=["cuda", "tpu"])(*inputs).mlir_module()


def precisions(module):
    """The precision of each matrix product and convolution."""
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", module)
    return {(re.findall("HIGHEST|HIGH", line) or ["DEFAULT"])[0] for line in products}


def check(module):
    assert "stablehlo.while" in module
    assert "callback" not in module
    assert precisions(module) == {"HIGHEST"}


def test_a_batch_of_solves_and_gradients_with_every_term():
    def total(b, term):
        sol = jar.minimize(squares, jnp.zeros_like(A[0]), term, args=(A, b))
        return sol.x.sum() + sol.value

    term = jax.tree.map(lambda v: np.float32(v) if isinstance(v, float) else v, EveryTerm())
    gradients = jax.vmap(jax.value_and_grad(total, (0, 1), allow_int=True), (0, None))
    module = lowered(gradients, np.ones((2, 3), np.float32), term)
    check(module)
    assert "cusolver" in module


@jax.custom_jvp
def quadratic_form(x):
    return x @ (A.T @ (A @ x)) / 2


@jax.custom_jvp
def gram_product(x):
    return A.T @ (A @ x)


quadratic_form.defjvps(lambda dx, _, x: gram_product(x) @ dx)
gram_product.defjvps(lambda dx, *_: A.T @ (A @ dx))


def lasso(b, **options):
    """Its settings are float64 on the host, and its rules for derivatives are traced late."""

    def loss(x, ridge):
        return ridge * quadratic_form(x) + squares(x, A, b)

    term = prox.L1(np.full(A.shape[1], 0.1))
    sol = jar.minimize(loss, np.zeros_like(A[0]), term, args=(0.5,), rtol=1e-4, **options)
    return sol.x.sum(), sol


@pytest.mark.parametrize(
    "function",
    [
        lambda b: lasso(b, history=10, unroll=2),
        lambda b: jax.grad(lasso, has_aux=True)(b, solver=jar.AdaAPG(beta=0.5)),
    ],
    ids=["solve", "gradient"],
)
def test_one_solve_with_float64_settings(function):
    check(lowered(lambda b: jax.tree.leaves(function(b)), np.ones(3, np.float32)))


def test_a_precision_that_the_user_chose_is_kept():
    with jax.default_matmul_precision("high"):
        module = lowered(jax.grad(lambda b: lasso(b)[0]), np.ones(3, np.float32))
    assert precisions(module) == {"HIGH"}


def softly_towards(b):
    """softplus has a rule for its derivative, which a batch must carry along."""
    return jar.minimize(lambda x: jnp.sum(jax.nn.softplus(x) - b * x), jnp.zeros_like(b)).x


@pytest.mark.parametrize(("platform", "is_side_by_side"), [("cpu", False), ("cuda", True)])
def test_a_batch_is_lowered_for_the_device_that_it_is_exported_for(platform, is_side_by_side):
    batch = export.export(jax.jit(jax.vmap(softly_towards)), platforms=[platform])
    module = batch(np.ones((77, 5), np.float32)).mlir_module()
    assert bool(re.search(r"stablehlo\.exponential .*tensor<77x5x", module)) == is_side_by_side


def test_a_batch_of_any_size_from_one_export():
    shape = jax.ShapeDtypeStruct(export.symbolic_shape("members, 2"), np.float32)
    exported = export.export(jax.jit(jax.vmap(softly_towards)), platforms=["cpu", "tpu"])(shape)
    odds = np.float32([[0.1, 0.5], [0.7, 0.2], [0.9, 0.4]])
    np.testing.assert_allclose(exported.call(odds), np.log(odds / (1 - odds)), atol=1e-4)


def test_float64_is_refused_for_a_tpu_alone():
    traced = jax.jit(softly_towards).trace(np.ones(2))
    assert "xf64>" in traced.lower(lowering_platforms=("cuda",)).as_text()
    with pytest.raises(TypeError, match="Use float32"):
        traced.lower(lowering_platforms=("tpu",))


def test_a_cpu_is_not_asked_for_the_highest_precision():
    """Its products have all their digits anyway, and asking can make them ten times slower."""

    def solve(b):
        return jar.minimize(squares, np.zeros_like(A[0]), prox.L1(0.1), args=(A, b)).x.sum()

    program = jax.jit(jax.vmap(jax.grad(solve)))
    module = export.export(program, platforms=["cpu"])(np.ones((2, 3), np.float32)).mlir_module()
    assert precisions(module) == {"DEFAULT"}
