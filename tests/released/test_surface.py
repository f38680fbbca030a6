"""A program that was written against a release keeps working."""

import subprocess
import sys

import pytest
from surface import offered, present
from typer.testing import CliRunner

from heatlab.scenarios.cli.main import app


def test_nothing_that_was_offered_has_gone():
    assert sorted(offered() - present()) == []


def test_nothing_is_offered_by_accident():
    assert sorted(present() - offered()) == [], "if it is meant: python tests/support/surface.py"


@pytest.mark.parametrize("words", [[], ["fetch"]])
def test_help_cuts_no_sentence_short(words):
    listing = CliRunner().invoke(app, [*words, "--help"], terminal_width=78).output
    assert "..." not in listing.partition("Commands:")[2] != ""


def test_help_loads_no_heavy_library():
    heavy = "{'numpy', 'pandas', 'mosaik', 'pydantic', 'httpx'}"
    code = f"import sys, heatlab.scenarios.cli.main; print(sorted({heavy} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
