"""A program that was written against a release keeps working."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from surface import offered, present
from typer.testing import CliRunner

from heatlab.scenarios.cli.main import app

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def named(kind):
    return {line.removeprefix(kind) for line in offered() if line.startswith(kind)}


def first_cells(name, heading):
    section = page(name).partition(f"# {heading}\n")[2].partition("\n#")[0]
    return " ".join(re.findall(r"^\|(.*?)\|", section, re.MULTILINE))


def test_nothing_that_was_offered_has_gone():
    assert sorted(offered() - present()) == []


def test_nothing_is_offered_by_accident():
    assert sorted(present() - offered()) == [], "if it is meant: python tests/support/surface.py"


def test_the_scores_are_those_that_the_docs_show():
    assert named("score ") == set(re.findall(r"`(\w+)`", first_cells("scenarios.md", "Scores")))


def test_the_positions_are_those_that_the_docs_show():
    shown = re.findall(r"[\d–]+", first_cells("agents.md", "Gymnasium"))
    listed = [line.split()[0].replace("-", "–") for line in named("gymnasium position ")]
    assert sorted(listed) == sorted(shown)


def test_a_briefing_has_what_the_docs_show():
    shown = set(re.findall(r"`((?:rule|objective)\.\w+)`", page("controllers.md")))
    assert {name for name in named("python Briefing.") if "." in name} == shown


def test_the_page_of_keys_has_every_key():
    kinds = "scenario|study|controller \\S+|\\S+ (?:link|sensor|heater)"
    keys = re.findall(rf"^(?:{kinds}) (?:\S+\.)?(\w+)$", "\n".join(offered()), re.MULTILINE)
    shown = re.findall(r"^\| `(\w+)`|^## `\[+([\w.]+)", page("keys.md"), re.MULTILINE)
    assert set(keys) - {name for row in shown for cell in row for name in cell.split(".")} == set()


@pytest.mark.parametrize("words", [[], ["fetch"]])
def test_help_cuts_no_sentence_short(words):
    listing = CliRunner().invoke(app, [*words, "--help"], terminal_width=78).output
    assert "..." not in listing.partition("Commands:")[2] != ""


def test_help_loads_no_heavy_library():
    heavy = "{'numpy', 'pandas', 'mosaik', 'pydantic', 'httpx'}"
    code = f"import sys, heatlab.scenarios.cli.main; print(sorted({heavy} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
