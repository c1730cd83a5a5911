"""The examples in the docs run, and the project's structure is as the docs say."""

import ast
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import sqdp_cli
from conftest import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    "solvers",
    "cuts",
    "models",
    "formats",
    "problems",
    "policies",
    "methods",
    "runs",
    "api",
    "experiments",
    "reports",
    "commands",
    "cli",
]


def blocks(page):
    return re.findall(r"```(python|yaml|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples(page, sqdp):
    """A block that starts with a file's name is saved under it. Other Python blocks run, and so do sqdp commands."""
    shutil.copytree(ROOT / "examples", "examples")
    namespace = {"__name__": __name__}
    for language, code in blocks(page):
        if named := re.match(r"# (\w+\.\w+)\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, namespace)
        else:
            for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
                if program == "python":
                    runpy.run_path(arguments[0], run_name="__main__")
                elif program == "sqdp":
                    result = sqdp(*arguments)
                    assert result.exit_code == 0 and result.stdout, result.stderr


@pytest.mark.parametrize("page", [*PAGES, ROOT / "results" / "README.md"], ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_imports_point_one_way():
    package = ROOT / "sqdp_cli"
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        allowed = LAYERS if own.startswith("__") else LAYERS[: LAYERS.index(own) + 1] if own in LAYERS else []
        modules = [
            node.module
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
        ]
        layers = {module.split(".")[1] for module in modules if module.startswith("sqdp_cli.")}
        assert layers & set(LAYERS) <= set(allowed), path


def test_no_package_reads_anothers_private_attributes():
    package = ROOT / "sqdp_cli"
    for own in LAYERS[:-1]:
        trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (package / own).rglob("*.py")]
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
            "_core",
            "_Highs",
            "_load_overload",
            "_cache",
            "_make",
        }
        assert private - defined - of_libraries == set(), own


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert all(getattr(sqdp_cli, name).__doc__ and name in page for name in sqdp_cli.__all__)


def test_list_and_init(sqdp):
    listed = sqdp("list").stdout
    assert all(word in listed for word in ("cycle_length=20", "linear-control", "clarabel", "multistage_averaged"))
    assert sqdp("init").exit_code == 0 and "6 runs" in sqdp("check", "experiment.yaml").stdout
    assert sqdp("init").exit_code == 2
