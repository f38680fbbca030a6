"""`heatlab fetch benchmarks`, against stand-ins, and the benchmarks without their data."""

import io
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from data_files import run_command, seconds
from data_services import price

from heatlab.twin.data import benchmark_data
from heatlab.twin.data.benchmark_data import fingerprint, is_as_measured

BENCHMARKS = Path(__file__).parents[3] / "benchmarks"
KNMI = "/knmi/map/page/klimatologie/gegevens/uurgegevens/uurgeg_380_{}.zip"


def decade(first, last):
    """Return synthetic hours as KNMI packs them. Each row is named by its hour's end."""
    rows = [
        f"  380,{day:%Y%m%d},{hour:5},{10 * hour:5},{36 * (hour == 12):5}"
        for day in pd.date_range(first, last)
        for hour in range(1, 25)
    ]
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr(
            "uurgeg_380.txt", "\n".join(["# STN,YYYYMMDD,   HH,    T,    Q", "", *rows])
        )
    return packed.getvalue()


@pytest.fixture
def fetch(services, tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("ENTSOE_TOKEN")
    return lambda *parts: run_command(capsys, "fetch", "benchmarks", *parts, "--out", tmp_path)


def test_a_winter_joins_prices_and_weather_and_says_that_they_differ(services, fetch, tmp_path):
    services.files[KNMI.format("2011-2020")] = decade("2020-09-30", "2020-12-31")
    services.files[KNMI.format("2021-2030")] = decade("2021-01-01", "2021-05-01")
    status, out, _ = fetch("2020-21")
    assert status == 0 and "DIFFERS" in out and "KNMI" in out and "Energy-Charts" in out
    winter = pd.read_csv(tmp_path / "winters" / "be-2020-21.csv", index_col="time")
    assert len(winter) == 5088 and winter.notna().all(axis=None)
    noon = [price(seconds("2021-01-01T11:00")), 11.5, 100]
    assert winter.loc["2021-01-01T11:00:00Z"].tolist() == noon


def test_a_part_that_fails_leaves_no_file_and_spares_the_others(services, fetch, tmp_path):
    services.files[KNMI.format("2021-2030")] = decade("2024-09-30", "2025-02-01")
    status, out, err = fetch("2024-25", "imbalance")
    assert status == 1 and "outdoor_c lacks" in out and "1 file failed" in err
    (file,) = tmp_path.glob("[pw]*/*")
    assert pd.read_csv(file)["market"].tolist() == ["imbalance"] * 20_352
    file.write_text("mine")
    assert fetch("imbalance")[0] == 0 and file.read_text() == "mine"
    assert fetch("2024")[0] == 2


def test_the_rooms_come_from_fixed_commits(services, fetch, tmp_path):
    for _, place in benchmark_data._ROOMS.values():
        services.files[f"/{place}"] = "time,indoor_c\n0,20\n"
    for name in ("TwinHouse", "TwinWeather"):
        row = ";".join(["41507", "0.006944444", *map(str, range(2, 36))])
        services.files[f"/{benchmark_data._TWIN_HOUSE}/{name}.csv"] = row
    assert fetch("rooms")[0] == 0 and len([*tmp_path.glob("rooms/*")]) == 4
    log = pd.read_csv(tmp_path / "rooms" / "twin-house-n2-exp1.csv").iloc[0]
    assert log[["time", "living_c", "heater_total_w"]].tolist() == ["2013-08-21T00:10:00", 6, 137]


def test_the_fingerprints_are_those_of_the_measured_files(shared_data, tmp_path):
    assert all(is_as_measured(shared_data, file) for file in benchmark_data._MEASURED)
    winter = pd.read_csv(file := shared_data / "winters" / "be-2024-25.csv")
    winter.loc[100, "price_eur_mwh"] += 0.01
    winter.to_csv(tmp_path / "edited.csv", index=False)
    assert fingerprint(tmp_path / "edited.csv") != fingerprint(file)


def test_a_benchmark_without_its_data_fails_and_names_the_command(tmp_path):
    done = subprocess.run(
        [sys.executable, BENCHMARKS / "markets.py"],
        env=os.environ | {"HEATLAB_DATA": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and f"heatlab fetch benchmarks --out {tmp_path}" in done.stderr
