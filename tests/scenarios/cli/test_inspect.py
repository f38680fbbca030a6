import re
import shlex

import pytest
from data_files import run_command, table


@pytest.fixture
def inspect(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def inspect(text, *flags):
        (tmp_path / "data.csv").write_text(text, "utf-8")
        return run_command(capsys, "inspect", "data.csv", *flags)

    return inspect


def test_it_says_what_it_found(inspect):
    status, out, _ = inspect(table("Inside (°F),remark", [68, "", 68, 95, 68, 185, 68], "abcdefg"))
    assert status == 0
    for fact in (
        "format: +table",
        "time zone: +UTC",
        r"column: +'Inside \(°F\)'",
        "unit: +°F, converted to °C",
        "span: +2024-01-15T00:00:00Z to 2024-01-15T07:00:00Z",
        "resolution: +60 min; 5 values",
        "gaps: +2 filled with the last value: 2024-01-15T01:00:00Z",
        "outliers: +1 kept, the furthest 35 °C",
        "1 impossible outlier taken as missing, the first 85 °C",
        "not used: +'remark'",
    ):
        assert re.search(fact, out), fact


def test_the_flags_that_a_refusal_names_settle_it(inspect, tmp_path):
    text = "Datum;Prijs\n15/01/2024 01:00;85,5\n15/01/2024 02:00;90\n"
    status, _, error = inspect(text)
    flags = [re.search(rf"--{flag} [\w/=]+", error)[0] for flag in ("timezone", "unit")]
    assert status == 2 and error.startswith("error: data.csv: line 2:")
    assert inspect(text, *shlex.split(" ".join(flags)), "--csv", "clean.csv")[0] == 0
    assert (tmp_path / "clean.csv").read_text() == table("price_eur_mwh", [85.5, 90.0])


def test_nothing_is_overwritten(inspect, tmp_path):
    text = table("price_eur_kwh", [1, 2])
    status, _, error = inspect(text, "--csv", "data.csv")
    assert status == 2 and "never overwritten" in error
    assert (tmp_path / "data.csv").read_text() == text


def test_a_long_gap_is_told_and_is_written_only_if_asked_for(inspect, tmp_path):
    text = table("outdoor_c", [1, 2, "", "", "", "", 7])
    dates = "2024-01-15T02:00:00Z to 2024-01-15T06:00:00Z"
    status, out, _ = inspect(text)
    assert status == 0 and dates in out
    status, _, error = inspect(text, "--csv", "clean.csv")
    assert status == 2 and dates in error and not (tmp_path / "clean.csv").exists()
    assert inspect(text, "--csv", "clean.csv", "--keep-gaps")[0] == 0
    assert "2024-01-15T02:00:00Z,\n2024-01-15T06:00:00Z,7.0" in (tmp_path / "clean.csv").read_text()


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--timezone", "Mars"], "--timezone: 'Mars' is no time zone"),
        (["--date-order", "any"], "--date-order: should be 'day-first'"),
        (["--unit", "kW"], "--unit 'kW' should be QUANTITY="),
        (["--unit", "outdoor_c=kW"], "no unit of temperature"),
        (["--column", "indoor_c=hall"], "fits no column; there are 'outdoor_c'"),
        (["--max-gap-minutes", "nan"], "--max-gap-minutes"),
        (["--csv", "absent/clean.csv"], "no folder"),
    ],
)
def test_bad_flags_are_bad_input(inspect, flags, said):
    status, _, error = inspect(table("outdoor_c", [1, 2]), *flags)
    assert status == 2 and said in error


def test_a_files_text_cannot_steer_the_terminal(inspect):
    status, out, _ = inspect(table("outdoor_c,\x1b[2Jnote", [1, 2], "ab"))
    assert status == 0 and "note" in out and "\x1b" not in out


def test_a_large_mean_is_written_out(inspect):
    assert "mean 35120\n" in inspect(table("heat_w", [35_000, 35_246]))[1]


def test_a_scenario_is_not_taken_for_a_table(capsys, tmp_path):
    run_command(capsys, "init", tmp_path)
    status, _, error = run_command(capsys, "inspect", tmp_path / "scenario.toml")
    assert status == 2 and "inspect the files that it names" in error
