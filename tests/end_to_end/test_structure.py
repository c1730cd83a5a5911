"""The package has the shape that docs/architecture.md describes."""

import ast
import re
from graphlib import TopologicalSorter

from conftest import ROOT

PACKAGE = ROOT / "sqdp_cli"
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
LAYERS = ["core", "solvers", "cuts", "models", "formats", "problems", "policies", "evaluation", "training", "methods"]
LAYERS += ["runs", "experiments", "reports", "api", "paper", "commands", "cli"]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


def imports(path):
    """List the modules of the package that a file imports, in functions and for type checkers too."""
    modules = set(map(name_of, TREES))
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sqdp_cli."):
            source = node.module.removeprefix("sqdp_cli.")
            yield from (
                f"{source}.{each.name}" if f"{source}.{each.name}" in modules else source for each in node.names
            )


def test_imports_point_one_way():
    for path in TREES:
        if (own := name_of(path).split(".")[0]) not in ("__init__", "__main__"):
            assert {module.split(".")[0] for module in imports(path)} <= set(LAYERS[: LAYERS.index(own) + 1]), path


def test_no_modules_import_each_other_in_a_circle():
    order = TopologicalSorter({name_of(path): set(imports(path)) for path in TREES}).static_order()
    assert len(list(order)) == len(TREES)


def test_only_from_cvxpy_imports_a_module_by_its_name():
    by_name = [path for path in TREES if 'import_module("sqdp_cli' in path.read_text(encoding="utf-8")]
    assert list(map(name_of, by_name)) == ["models.stages.stage"]


def test_no_docstring_leans_on_another():
    kinds = ast.Module | ast.ClassDef | ast.FunctionDef
    texts = [ast.get_docstring(node) for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, kinds)]
    assert [text for text in texts if re.match(r"(That|Those|Of|The same|Likewise|Also)\b", text or "")] == []


def test_no_package_reads_anothers_private_attributes():
    for own in LAYERS[:-1]:
        trees = [tree for path, tree in TREES.items() if path.is_relative_to(PACKAGE / own)]
        nodes = [node for tree in trees for node in ast.walk(tree)]
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        defined |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        defined |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        private = {node.attr for node in attributes if re.match("_[^_]", node.attr)}
        of_libraries = {
            "_asdict",
            "_fields",
            "_replace",
            "_exit",
            "_getframe",
            "_core",
            "_Highs",
            "_load_overload",
            "_cache",
            "_make",
        }
        assert private - defined - of_libraries == set(), own
