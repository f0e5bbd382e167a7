import ast

import pytest
from launch import ROOT

PACKAGES = {"ddprec", "spacetime", "elliptic"}


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                yield node.module


@pytest.mark.parametrize("package", sorted(PACKAGES))
def test_imports_point_to_the_core(package):
    used = {name.split(".")[0] for name in imports(package)}
    assert used & PACKAGES <= {package, "ddprec"}
