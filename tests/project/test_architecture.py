import ast
import subprocess
import sys
from pathlib import Path

import pytest

import quimb_gbp as qg

pytestmark = pytest.mark.quick

SHARED = [
    "_errors",
    "_ragged",
    "_backend",
    "_clock",
    "_compiled",
    "_progress",
    "_scaled",
    "_workers",
]
LAYERS = [
    "_network",
    "_regions",
    "_kernels",
    "_solver",
    "_strategy",
    "_observables",
    "_ladders",
    "_front",
    "models",
]


def test_imports_run_one_way():
    root, order = Path(qg.__file__).parent, SHARED + LAYERS
    for layer in LAYERS:
        for path in (root / layer).rglob("*.py"):
            depth = len(path.relative_to(root).parts)
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    target = (node.module or node.names[0].name).split(".")[0]
                    assert order.index(target) < order.index(layer), path


def test_public_names_have_docstrings_and_types_are_shipped():
    assert (Path(qg.__file__).parent / "py.typed").exists()
    for module in (qg, qg.models):
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_optional_libraries_are_not_imported_until_needed():
    code = (
        "import sys, quimb.tensor; before = set(sys.modules);"
        "import quimb_gbp as qg;"
        "qg.contract_gbp(qg.models.villain(0.5));"
        "new = set(sys.modules) - before;"
        "assert not {'jax', 'torch', 'matplotlib'} & new"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
