"""Imports point only downward, and extras are not needed until they are used."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import xspde

PACKAGE = Path(xspde.__file__).parent
# A part may import those in later rows, and none beside it.
ROWS = [
    {"__main__"},
    {"__init__", "cli"},
    {"accessor"},
    {"demo"},
    {"validation", "plot"},
    {"api"},
    {"model"},
    {"fitting"},
    {"patches", "tutorial", "metrics"},
    {"data", "solvers"},
    {"prior"},
    {"problem", "files"},
    {"shore", "once", "nearby"},
]
RANK = {part: rank for rank, row in enumerate(ROWS) for part in row}
BANNED = {
    "data": {"torch"},
    "solvers": {"xarray", "dask", "distributed"},
    "prior": {"xarray", "dask", "distributed"},
    "problem": {"torch", "xarray", "dask"},
    "shore": {"torch", "xarray", "dask"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "use absolute imports"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", sorted({path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}))
def test_imports_point_downward(part):
    name = part.removesuffix(".py")
    for path in [PACKAGE / part] if part.endswith(".py") else (PACKAGE / part).rglob("*.py"):
        for library, *inner in imported(path):
            assert library not in BANNED.get(name, ()), f"{path} imports {library}"
            if library == "xspde":
                other = inner[0] if inner and inner[0] in RANK else "__init__"
                assert other == name or RANK[other] > RANK[name], f"{path} imports {other}"


def test_without_the_plot_extra_the_help_reads_and_a_plot_names_the_remedy():
    script = """
import inspect, pydoc, sys
sys.modules.update(matplotlib=None, cmocean=None)
import xspde
pydoc.render_doc(xspde.plot)
for name in xspde.plot.__all__:
    inspect.signature(getattr(xspde.plot, name))
xspde.tutorial.drifting(3, 8).spde.plot()
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.stderr.rstrip().endswith("pip install matplotlib cmocean")
