"""The examples in the docs run, and the project's structure is as the docs say."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import sqdp_cli
from conftest import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"```(python|yaml|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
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


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert all(getattr(sqdp_cli, name).__doc__ and name in page for name in sqdp_cli.__all__)


def test_list_and_init(sqdp):
    listed = sqdp("list").stdout
    assert all(word in listed for word in ("cycle_length=20", "linear-control", "clarabel", "multistage_averaged"))
    assert sqdp("init").exit_code == 0 and "6 runs" in sqdp("check", "experiment.yaml").stdout
    assert sqdp("init").exit_code == 2
