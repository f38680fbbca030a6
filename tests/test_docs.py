"""The docs' examples work, their links lead somewhere, and the page of keys is current."""

import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from heatlab.scenarios.schema.files import load_scenario
from heatlab.scenarios.study.design import load_study
from heatlab.twin.estimation.twin_file import read_twin

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    pattern = re.compile(f"```{language}\n(.*?)```", re.DOTALL)
    return [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(pattern.findall(page.read_text("utf-8")), 1)
    ]


@pytest.mark.parametrize("code", blocks("toml"))
def test_files_are_valid(tmp_path, code):
    path, values = tmp_path / "example.toml", tomllib.loads(code)
    path.write_text(code, "utf-8")
    for example in (ROOT / "examples").glob("my*.py"):
        shutil.copy(example, tmp_path)
    if "scenario" in values:
        assert load_study(path).scenario
    elif "fit" in values:
        assert read_twin(path).room
    else:
        assert load_scenario(path).controllers


@pytest.mark.servers
@pytest.mark.parametrize("code", blocks("python"))
def test_code_runs(tmp_path, code):
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            plain = (re.sub(r"[^\w -]", "", heading.lower()) for heading in headings)
            assert anchor in [heading.replace(" ", "-") for heading in plain]


def test_the_page_of_keys_is_current():
    written = runpy.run_path(str(ROOT / "docs" / "keys.py"))["page"]()
    assert (ROOT / "docs" / "keys.md").read_text("utf-8") == written, "run: python docs/keys.py"
