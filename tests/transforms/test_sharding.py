"""Solves over four devices, and over two processes.

Each needs processes of its own: the rest of the suite has one device, as most users do.
"""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.common import reference_lasso
from tests.transforms.on_four_devices import ROWS, A, B
from tests.transforms.support import relative_error

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("marks", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
@pytest.mark.parametrize("file", ["on_four_devices.py", "terms_on_four_devices.py"])
def test_four_devices(file, marks):
    command = [sys.executable, "-m", "pytest", "-m", marks, f"tests/transforms/{file}"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_two_processes_that_each_hold_half_of_the_rows(tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's CPU collectives listen on the host's name, which is not loopback here")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for rank, rows in enumerate(np.split(np.arange(ROWS), 2)):
        np.savez(tmp_path / f"rows{rank}.npz", A=A[rows], b=B[rows])

    # A proxy would take the connection off the loopback interface.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-W", "error", "-m", "tests.transforms.worker", address, tmp_path]
    options = {"cwd": ROOT, "env": environment, "stderr": subprocess.PIPE}
    workers = [subprocess.Popen([*command, str(rank)], text=True, **options) for rank in range(2)]
    try:
        errors = [worker.communicate(timeout=300)[1] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    assert [worker.returncode for worker in workers] == [0, 0], errors
    for rank in range(2):
        assert relative_error(np.load(tmp_path / f"x{rank}.npy"), reference_lasso(A, B, 5.0)) < 1e-6
