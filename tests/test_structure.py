"""The direction of imports, and what importing costs."""

import ast
import pathlib

import jboot
from tests.support import run_python

LAYERS = [
    *(
        "_core",
        "_random",
        "_inputs",
        "_tracing",
        "_functions",
        "_driver",
        "_reductions",
        "_built_in",
        "_sampling",
        "_schemes",
        "_report",
    ),
    *("_influence", "_bootstrap", "_hypothesis", "_learn"),
]
ROOT = pathlib.Path(jboot.__file__).parent


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            yield from (prefix + alias.name.split(".") for alias in node.names)


def test_each_layer_imports_only_from_those_below():
    assert sorted(folder.parent.name for folder in ROOT.glob("*/__init__.py")) == sorted(LAYERS)
    for depth, layer in enumerate(LAYERS):
        for path in (ROOT / layer).glob("*.py"):
            used = {name[1] for name in imports_of(path) if name[0] == "jboot"}
            assert used <= set(LAYERS[: depth + 1]), path


def test_no_private_module_of_another_library_is_used():
    for path in ROOT.rglob("*.py"):
        foreign = [name for name in imports_of(path) if name[0] != "jboot"]
        assert not [name for name in foreign if any(part.startswith("_") for part in name)], path


def test_heavy_libraries_wait_until_they_are_needed():
    run_python("""
        jboot.bootstrap(0, stats.mean, [1.0, 2.0, 4.0], 99).std_error()
        assert not {"optax", "narwhals", "matplotlib", "scipy.stats", "tqdm"} & set(sys.modules)
    """)
