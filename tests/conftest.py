import os
from importlib import metadata

os.environ.setdefault("MPLBACKEND", "agg")
# With a worker on each core, threads of BLAS that wait for each other make an SVD 100 times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Compiling is most of the suite's time. The notebooks and the benchmark run optimised code.
if "JAXADAREG_TEST_OPTIMIZED" not in os.environ:
    flags = "--xla_llvm_disable_expensive_passes --xla_cpu_parallel_codegen_split_count=1"
    if tuple(map(int, metadata.version("jaxlib").split(".")[:2])) < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)

_events = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: event.endswith("backend_compile_duration") and _events.append(event)
)


# Each compiles programs that no other test shares, and CI has no time for them.
_SLOW = (
    *(f"slice_of_the_sweep[{term}" for term in ("box", "groups", "own", "simplex", "elastic")),
    *(f"warning[{guide}.md" for guide in ("classification", "constraints", "images", "low_rank")),
    *(f"warning[{guide}.md" for guide in ("composite", "linear_model", "tutorial")),
    "raw_tables_with_an_intercept",
    "test_raw_tables[float64",
    "units_of_the_columns",
    "with_a_box_with_its_history",
    "every_form[own term, reverse",
    "a_qp_layer_matches",
    "demo_agrees_with",
    "flat_pixels",
    "steady_progress",
    "gradient_on_raw_data",
    "kink_is_named_first",
    "other_libraries[integer csc",
    "other_libraries[lil",
    "found_unbounded[float64",
    "uses_as_a_table",
    "frees_its_arrays[with_a_rule",
    "a_setting_of_jax",
    "begins_with_zeros",
    "integrates_an_ode",
    "gives_both[by_a_reverse_rule",
    "debugging_flags",
    "both_ways_to_sum",
    "axis_name_of_a_batch",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(name in item.name for name in _SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    _events.clear()
    return _events
