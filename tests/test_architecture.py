import ast
from pathlib import Path

import torchmivor

# From the bottom up. A module may import only those before it.
ORDER = """
_support
_domain geometry kriging
_record _surrogate
_answers strategies
_engine
_running _views _study
acquisition problems _cli __main__
""".split()  # noqa: SIM905


def test_imports_point_one_way():
    package, upward = Path(torchmivor.__file__).parent, []
    for file in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = ORDER.index(file.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchmivor"):
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(file.name, name) for name in targets if name in ORDER[own + 1 :]]
    assert upward == []
