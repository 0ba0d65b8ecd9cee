"""The manual is true: its examples run, its links lead somewhere, and its layout is the code's."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import jaxadareg as jar
from tests.common import without_x64

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture
def float32():
    with without_x64():
        yield


def with_its_marks(page):
    """The tutorial and the guides compile many solves that no other test shares."""
    is_slow = page.stem == "tutorial" or (
        page.parent.name == "guides" and page.stem != "regression"
    )
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize("page", [with_its_marks(page) for page in PAGES if examples(page)])
def test_examples_run_without_a_warning(page, float32):
    exec(compile("\n".join(examples(page)), str(page), "exec"), {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\(([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_name_has_an_example():
    public = [getattr(module, name) for module in (jar, jar.prox) for name in module.__all__]
    assert not [x for x in public if not inspect.ismodule(x) and ">>>" not in (x.__doc__ or "")]


def imports_by_file():
    """The files of the package that each of its files imports."""
    package = ROOT / "jaxadareg"

    def file_of(module, name=None):
        path = ROOT.joinpath(*module.split("."))
        options = path / f"{name}.py", path / f"{name}/__init__.py", path / "__init__.py"
        return next(filter(Path.exists, options), path.with_suffix(".py"))

    def imported(file):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (file_of(node.module, alias.name) for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (file_of(alias.name) for alias in node.names)

    return {
        file.relative_to(package): {
            other.relative_to(package) for other in imported(file) if package in other.parents
        }
        for file in package.rglob("*.py")
    }


def test_imports_run_one_way_in_the_order_of_the_layout():
    layout = (ROOT / "docs" / "development.md").read_text("utf-8").split("## ")[1]
    cells = re.findall(r"^\| (`.*?) \|", layout, re.MULTILINE)
    order = re.findall(r"\w+", " ".join(cells))

    def place(file):
        return order.index(file.parts[0].removesuffix(".py"))

    imports = imports_by_file()
    assert {place(file) for file in imports} == set(range(len(order)))
    assert not [(a, b) for a in imports for b in imports[a] if place(b) > place(a)]
    graphlib.TopologicalSorter(imports).prepare()  # It raises on a cycle inside a folder.


def test_only_one_file_asks_for_the_platform():
    asks = re.compile(r"default_backend|device_count|platform_dependent|platform=")
    files = (ROOT / "jaxadareg").rglob("*.py")
    assert [file.name for file in files if asks.search(file.read_text("utf-8"))] == ["platform.py"]


def test_each_class_name_stands_once():
    sources = (file.read_text("utf-8") for file in (ROOT / "jaxadareg").rglob("*.py"))
    names = [name for source in sources for name in re.findall(r"^class _?(\w+)", source, re.M)]
    assert len(names) > 100
    assert not {name for name in names if names.count(name) > 1}
