import ast
import graphlib
import re
import types
from pathlib import Path

import pytest
from helpers import ROOT

import qgrad_jax as qg

PACKAGE = Path(qg.__file__).parent
LAYERS = [
    "functions",
    "_arrays",
    "_jaxprs",
    "_probing",
    "_calculus",
    "_methods",
    "_problem",
    "_runs",
    "_supervision",
    "_compiled_loop",
    "_sensitivity",
    "_host_loop",
    "_api",
    "plots",
    "_study",
    "_cli",
    "_former_modules",
]
DRIVERS = LAYERS[LAYERS.index("_problem") : LAYERS.index("_api")]
MODULES = [
    path for path in sorted(PACKAGE.rglob("*.py")) if path.relative_to(PACKAGE).parts[0][:2] != "__"
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    own = [
        path for path in MODULES if path.relative_to(PACKAGE).parts[0].removesuffix(".py") == layer
    ]
    assert own
    for path in own:
        for parts in imports(path):
            assert "_src" not in parts, path
            if parts[0] == "qgrad_jax" and parts[1] != "__version__":
                assert LAYERS.index(parts[1]) <= LAYERS.index(layer), (path, parts)
            if layer == "_methods":
                assert "_probing" not in parts, "a method never sees the objective"
            if layer == "_host_loop":
                assert not {"_probing", "_compiled_loop"} & set(parts), "it compiles nothing"
            if layer in DRIVERS and "_methods" in parts:
                assert parts[2] in ("protocol", "region", "request", "space"), (
                    "a loop does not know which method runs"
                )


def test_no_modules_import_each_other_in_a_circle():
    names = {
        path: ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in MODULES
    }
    graph = {
        name: {".".join(parts[:end]) for parts in imports(path) for end in (-1, None)}
        for path, name in names.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    policy, methods = (f"qgrad_jax._methods.portfolio.{name}" for name in ("policy", "methods"))
    assert order.index(policy) < order.index(methods)


def test_a_phase_knows_nothing_of_the_portfolio():
    phases = [path for path in MODULES if "phases" in path.parts]
    assert phases
    assert not any("portfolio" in parts for path in phases for parts in imports(path))


def test_every_module_is_in_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in MODULES} == set(
        LAYERS
    )


def test_only_the_promised_names_are_public():
    assert {name for name in vars(qg) if not name.startswith("_")} == set(qg.__all__)
    assert [name for name in qg.__all__ if isinstance(getattr(qg, name), types.ModuleType)] == [
        "functions",
        "plots",
    ]


def test_experiments_and_examples_use_only_the_public_interface():
    paths = [*(ROOT / "experiments").rglob("*.py"), *(ROOT / "examples").rglob("*.py")]
    assert paths
    for path in filter(lambda path: path.name != "ablation.py", paths):  # It edits the policy.
        assert not re.search(r"\b(qg|qgrad_jax)(\.| import )_[a-z]", path.read_text()), path
