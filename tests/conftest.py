import gc
import os
from importlib import metadata

os.environ.setdefault("MPLBACKEND", "agg")
# With a worker on each core, threads of BLAS that wait for each other make an SVD 100 times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The first worker would take most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# Compiling is most of the suite's time. The notebooks and the benchmark run optimised code.
if "JAXADAREG_TEST_OPTIMIZED" not in os.environ:
    flags = "--xla_llvm_disable_expensive_passes --xla_cpu_parallel_codegen_split_count=1"
    flags += " --xla_gpu_autotune_level=0"
    jaxlib = tuple(map(int, metadata.version("jaxlib").split(".")[:2]))
    # These take a third of the time on nested loops. Without them, a sharded scan aborts older XLA.
    if jaxlib >= (0, 10):
        flags += " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
    if jaxlib < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# Traces make millions of objects that live on, and each full collection walks them all.
gc.set_threshold(200_000, 10, 30)

_events = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: event.endswith("backend_compile_duration") and _events.append(event)
)


# A worker takes whole files. With these last, the other would wait for minutes.
_LONGEST = (
    "sharding",
    "models",
    "programs",
    "accelerator_program",
    "docs",
    "linear_model",
    "statuses",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in _LONGEST)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    _events.clear()
    return _events
