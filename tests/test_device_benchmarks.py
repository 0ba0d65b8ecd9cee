"""The parts of `benchmarks.devices` and `benchmarks.here` that need no device and no compiling."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.devices import listing, offline
from benchmarks.here import answers

VALUE = f'metadata={{op_name="while/body/jvp({listing.SCOPE})/reduce_sum"}}'
GRADIENT = f'metadata={{op_name="while/body/transpose(jvp({listing.SCOPE}))/dot_general"}}'


def cycles(count):
    return f'backend_config={{"estimated_cycles":"{count}"}}'


# The outer loop evaluates f too, and the deepest one takes only Hessian products.
PROGRAM = f"""HloModule sample

%fused (p: f32[4]) -> f32[] {{
  %a = f32[4]{{0}} dot(%p, %p), {GRADIENT}
  ROOT %b = f32[] reduce(%a, %zero), to_apply=%add, {VALUE}
}}

%test (p: (f32[4], s32[])) -> pred[] {{
  ROOT %c = pred[] compare(%p, %p), {cycles(1)}
}}

%products (p: f32[4]) -> f32[4] {{
  ROOT %d = f32[4]{{0}} custom-call(%p), {GRADIENT}, {cycles(5000)}
}}

%called (p: f32[4]) -> f32[4] {{
  %e = (f32[4]{{0:T(128)S(1)}}, u32[]) copy-start(%p)
  ROOT %f = f32[4]{{0:T(128)}} copy-done(%e), {cycles(20)}
}}

%step.1 (p: (f32[4], s32[])) -> (f32[4], s32[]) {{
  %p = (f32[4]{{0}}, /*index=1*/s32[]) parameter(0)
  %g = f32[4]{{0}} get-tuple-element(%p), index=0
  %h = f32[] fusion(%g), kind=kLoop, calls=%fused, {cycles(300)}
  %i = f32[4]{{0}} call(%g), to_apply=%called
  %j = f32[4]{{0}} while(%i), condition=%test, body=%products
  ROOT %k = (f32[4]{{0}}, s32[]) tuple(%j, %h)
}}

%outer (p: f32[4]) -> f32[4] {{
  %l = f32[] fusion(%p), kind=kLoop, calls=%fused
  ROOT %m = (f32[4]{{0}}, s32[]) while(%p), condition=%test, body=%step.1
}}

ENTRY %main (p: f32[4]) -> f32[4] {{
  ROOT %n = f32[4]{{0}} while(%p), condition=%test, body=%outer
}}
"""


def test_the_step_is_found_and_counted():
    assert listing.step(PROGRAM) == listing.Step(launches=3, cycles=321)


@pytest.mark.parametrize(
    "old, new",
    [(listing.SCOPE, "other"), ("%l =", "%o = f32[] while(%p), body=%step.1\n  %l =")],
    ids=["none", "two"],
)
def test_the_step_is_never_guessed(old, new):
    with pytest.raises(ValueError, match="expected one loop"):
        listing.step(PROGRAM.replace(old, new))


def test_a_network_is_refused_before_jax_is_imported():
    script = """
import runpy, socket, sys
socket.if_nameindex = lambda: [(1, "lo"), (2, "eth0")]
sys.modules["jax"] = None  # Importing it now raises.
runpy.run_module("benchmarks.devices", run_name="__main__")
"""
    root = Path(__file__).resolve().parents[1]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("This process has a network (eth0)")


def test_loopback_alone_is_no_network(monkeypatch):
    monkeypatch.setattr(socket, "if_nameindex", lambda: [(1, "lo")])
    monkeypatch.setattr(os, "environ", {"JAX_PLATFORMS": "tpu"})
    offline.require()
    assert os.environ["JAX_PLATFORMS"] == "cpu"


def test_the_planted_answer_on_the_simplex_is_optimal():
    case, x = answers.simplex()
    A, b = case.args
    slopes = A.T @ (A @ x - b)
    assert np.isclose(x.sum(), 1) and x.min() == 0
    np.testing.assert_allclose(slopes[x > 0], slopes.min())


def test_the_worst_member_or_a_nan_decides_the_error():
    right = np.array([[300.0, 400.0], [3.0, 4.0]])
    assert answers.distance(right + np.array([0, 1]), right) == pytest.approx(0.2)
    assert answers.distance(right * [[1], [np.nan]], right) == np.inf
