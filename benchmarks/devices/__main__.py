"""Compile for a T4 and a TPU v5e: `unshare -rn python -m benchmarks.devices [counts|check]`."""

import argparse
import sys

from benchmarks.devices import offline

PARTS = "counts", "check"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices")
    parser.add_argument("part", nargs="?", choices=PARTS, help="by default both")
    parser.add_argument("--publish", action="store_true", help="write the counts into docs/")
    options = parser.parse_args()
    offline.require()

    # These import JAX, which may load the TPU's library.
    import jax

    from benchmarks import page
    from benchmarks.devices import compiles, counts

    jax.config.update("jax_enable_x64", False)
    if options.part != "check":
        print(block := counts.report(), flush=True)
        if options.publish:
            page.rewrite(page.DOCS / "benchmarks.md", {"devices": block})
    if options.part != "counts" and (failures := compiles.count_failures()):
        sys.exit(f"{failures} checks failed.")


if __name__ == "__main__":
    main()
