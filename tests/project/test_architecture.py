import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import quimb_gbp as qg

pytestmark = pytest.mark.quick

ROOT = Path(qg.__file__).parent
LAYERS = [
    "_base",
    "_contract",
    "_network",
    "_regions",
    "_messages",
    "_samplers",
    "_environments",
    "_auto",
    "_tasks",
    "_estimate",
    "_front",
    "models",
]
MODULES = [p for p in ROOT.rglob("*.py") if p != ROOT / "__init__.py"]


def parts(path):
    return path.relative_to(ROOT).with_suffix("").parts


def nodes(path):
    return ast.walk(ast.parse(path.read_text()))


def imported(path):
    """The path within the package of each name that a module imports."""
    for node in nodes(path):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level = getattr(node, "level", 0)
            start = ["quimb_gbp", *parts(path)][:-level] if level else []
            for alias in node.names:
                dotted = f"{getattr(node, 'module', '') or ''}.{alias.name}"
                top, *rest = start + dotted.strip(".").split(".")
                if top == "quimb_gbp":
                    yield rest


def test_imports_run_one_way():
    for path in MODULES:
        layer = LAYERS.index(parts(path)[0])
        for target in imported(path):
            assert target and LAYERS.index(target[0]) <= layer, (path, target)


def test_only_the_policy_knows_the_kinds_of_environment():
    interface = {"environment", "groups", "adjoint"}
    tells = {"bethe", "is_bp", "stage", "kernel", "solution", "setup", "plan"}
    for path in MODULES:
        if LAYERS.index(parts(path)[0]) > LAYERS.index("_auto"):
            kinds = {t[1] for t in imported(path) if t[0] == "_environments"}
            assert kinds <= interface, path
            attributes = {getattr(node, "attr", "") for node in nodes(path)}
            assert not attributes & tells, path


def test_no_object_is_patched_through_vars():
    for path in MODULES:
        for node in nodes(path):
            if isinstance(node, ast.Attribute | ast.Subscript):
                called = getattr(getattr(node.value, "func", None), "id", "")
                reads = getattr(node, "attr", "") == "items"
                assert called != "vars" or reads, path


def test_public_names_have_docstrings_and_types_are_shipped():
    assert (ROOT / "py.typed").exists()
    for module in (qg, qg.models):
        for name in module.__all__:
            # in the source, since a dataclass makes up a docstring of its own
            tree = ast.parse(inspect.getsource(getattr(module, name)))
            node = tree if name == "models" else tree.body[0]
            assert ast.get_docstring(node), name


def test_optional_libraries_are_not_imported_until_needed():
    code = (
        "import sys, quimb.tensor; before = set(sys.modules);"
        "import quimb_gbp as qg;"
        "qg.contract_gbp(qg.models.villain(0.5));"
        "new = set(sys.modules) - before;"
        "assert not {'jax', 'torch', 'matplotlib'} & new"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
