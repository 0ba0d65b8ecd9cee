"""Results as Markdown, and their places in a page."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax

DOCS = Path(__file__).resolve().parents[1] / "docs"


def machine() -> str:
    device = jax.devices()[0]
    name = device.device_kind
    if device.platform == "cpu":
        info = Path("/proc/cpuinfo")
        found = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
        name = f"{os.cpu_count()} cores of {found[1] if found else platform.machine()}"
    return f"JAX {jax.__version__} on {name}."


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    """The columns after the first `text_columns` hold figures, and are set to the right."""
    rule = ["---" if index < text_columns else "--:" for index in range(len(header))]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def rewrite(page: Path, blocks: dict[str, str]) -> None:
    """Put each block between its `<!-- name -->` and `<!-- /name -->`."""
    text = page.read_text(encoding="utf-8")
    for name, block in blocks.items():
        found = re.search(f"<!-- {name} -->(.*?)<!-- /{name} -->", text, re.DOTALL)
        if found is None:
            raise ValueError(f"{page.name} has no markers for {name}")
        text = f"{text[: found.start(1)]}\n\n{block}\n\n{text[found.end(1) :]}"
    page.write_text(text, encoding="utf-8")
