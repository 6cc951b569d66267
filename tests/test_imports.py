"""No import of the package points upwards or in a circle, in a function or for typing either."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import torchrga

ROOT = Path(torchrga.__file__).parent
# A module may import from its own layer and from those before it.
LAYERS = [
    "_torch_internals _matmul_patch",
    "formulas",
    "kernel",
    "_arguments",
    "_values",
    "elements",
    "geometry camera",
    "motor",
    "_combine algebra losses skinning",
    "nn fit",
    "scans",
    "plot testing",
]
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names.split()}
FILES = {
    ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in ROOT.rglob("*.py")
}


def imports_of(module):
    package = module if FILES[module].stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for name in (f"{source}.{alias.name}" for alias in node.names):
                yield name if name in FILES else source
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


GRAPH = {module: set(imports_of(module)) & FILES.keys() for module in FILES}


def height(module):
    return len(LAYERS) if module == "torchrga" else HEIGHTS[module.split(".")[1]]


def test_no_import_points_upwards():
    assert "torchrga.elements" in GRAPH["torchrga.motor"]
    assert [(a, b) for a in GRAPH for b in GRAPH[a] if height(b) > height(a)] == []


def test_no_imports_form_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(FILES)
