"""Compiling for a device that is absent. The result can be read, and cannot be called."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.devices import offline

GPU, TPU = DEVICES = "T4", "TPU v5e"

_T4 = """
platform_name: "CUDA"
device_description_str: "Tesla T4"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 7 minor: 5 }
  driver_version: "13.0.0"
  runtime_version: "13.0.0"
  core_count: 40
  fpus_per_core: 64
  clock_rate_ghz: 1.59
  device_memory_size: 16106127360
  memory_bandwidth: 320000000000
  l2_cache_size: 4194304
  shared_memory_per_core: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 65536
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  threads_per_warp: 32
  threads_per_core_limit: 1024
  threads_per_block_limit: 1024
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""
_GPU_OPTIONS = {
    # These would run kernels on the card while compiling.
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_cub_radix_sort": False,
    # Polishing each kernel's machine code takes long, and changes no count.
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}


@functools.cache
def _place(device: str) -> NamedSharding:
    offline.require()
    if device == GPU:
        found = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=_T4)
    else:
        found = topologies.get_topology_desc("v5e:2x2", "tpu")
    return NamedSharding(Mesh(found.devices[:1], "device"), PartitionSpec())


def compiled(device: str, function: Callable[..., Any], *inputs: Any) -> jax.stages.Compiled:
    """Only the shapes and dtypes of `inputs` are read."""
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=_place(device)), inputs
    )
    return jax.jit(function).lower(*shapes).compile(_GPU_OPTIONS if device == GPU else {})
