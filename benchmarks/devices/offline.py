"""The conditions for loading the TPU's library. This module must not import JAX."""

import os
import socket
import sys

_SETTINGS = {
    # Otherwise JAX starts every back end that is installed.
    "JAX_PLATFORMS": "cpu",
    # What the library would ask a cloud's metadata server.
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_LOG_DIR": "disabled",
}


def require() -> None:
    """Exit if the process has a network, and otherwise set the environment for the library."""
    if interfaces := [name for _, name in socket.if_nameindex() if name != "lo"]:
        sys.exit(
            f"This process has a network ({', '.join(interfaces)}), on which the TPU's library "
            "may look for a cloud's metadata server. Run it with none:\n"
            "    unshare -rn python -m benchmarks.devices"
        )
    os.environ.update(_SETTINGS)
