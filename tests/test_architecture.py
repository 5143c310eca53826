"""What import-linter cannot see: how many modules lie loose, and who reads whose private names."""

import ast
from pathlib import Path

import lsfjax as lsf

PACKAGE = Path(lsf.__file__).parent
STANDARD = {"_replace", "_asdict", "_fields", "_getframe"}  # public in spite of their underscore


def private(name):
    return name.startswith("_") and not name.startswith("__")


def names_defined_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def test_at_most_eight_modules_lie_loose():
    assert len(list(PACKAGE.glob("*.py"))) <= 8


def test_no_module_reads_the_private_names_of_another():
    offences = []
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        own = {*names_defined_in(tree), *STANDARD}
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module:
                used = [alias.name for alias in node.names]
            else:
                used = [node.attr] if isinstance(node, ast.Attribute) else [getattr(node, "arg", None) or ""]
            offences += [f"{path.name}: {name}" for name in used if private(name) and name not in {*own, "_"}]
    assert offences == []
