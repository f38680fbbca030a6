import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.data.inputs import write_clean
from heatlab.twin.feeds import habits
from heatlab.twin.feeds.household import Draws, Load, Pv, Use

CASES = Path(__file__).parents[1] / "data" / "cases"
NEW_YEAR = 20_089  # 2025, in days since 1970


@cache
def year_w(generate, amount):
    homes, amounts = np.arange(8), np.full(8, float(amount))
    return np.hstack([generate(1, NEW_YEAR + day, homes, amounts) for day in range(365)])


def span(start, days):
    return parse(Span, {"start": start, "days": days})


def read(table, start, days, **keys):
    run = span(start, days)
    return parse(table, keys).load(run).values[table.quantity][: run.steps]


def meter_file(folder, **columns):
    times = pd.date_range("2023-01-02", periods=14 * 24, freq="h", tz="UTC", name="time")
    pd.DataFrame(columns, times).to_csv(folder / "meter.csv")
    return folder / "meter.csv"


@pytest.mark.parametrize("kwh_year", [0, 1200, 3600, 15_000])
def test_the_load_sums_to_its_yearly_use(kwh_year):
    sums_kwh = year_w(habits.load_w, kwh_year).sum(axis=1) / 12e3
    assert sums_kwh == pytest.approx(kwh_year, rel=0.04)
    assert sums_kwh.mean() == pytest.approx(kwh_year, rel=0.015)


def test_draws_sum_to_their_daily_heat_and_peak_morning_and_evening():
    draw_w = year_w(habits.draw_w, 5.8)
    assert draw_w.min() == 0 and draw_w.mean() * 24 / 1e3 == pytest.approx(5.8, rel=0.02)
    by_hour_w = draw_w.reshape(-1, 24, 12).mean(axis=(0, 2))
    assert min(by_hour_w[7], by_hour_w[19]) > 3 * max(by_hour_w[3], by_hour_w[14])


def test_the_load_is_as_spiky_as_that_of_simbenchs_households(shared_data):
    def traits(quarters_w):
        w = quarters_w[: 360 * 96] / quarters_w.mean()
        peaks = [w.reshape(count, -1).max(axis=1).mean() for count in (1, 12, 360)]
        return [*peaks, w.std(), *(np.corrcoef(w[:-n], w[n:])[0, 1] for n in (1, 4, 96))]

    table = pd.read_csv(shared_data / "homes" / "simbench_2016_15min.csv").filter(like="H0")
    real = np.array([traits(home) for home in table.to_numpy().T])
    quarters_w = year_w(habits.load_w, 3600).reshape(8, -1, 3).mean(axis=2)
    made = np.mean([traits(home) for home in quarters_w], axis=0)
    assert (real.min(axis=0) < made).all() and (made < real.max(axis=0)).all()


def test_values_follow_from_seed_time_and_home_alone():
    run = span("2025-03-29", 3)
    many = Use.of_load(Load(), run, np.array([7, 0, 3])).over(run.start_s, run.steps)
    later = Use.of_load(Load(), span("2025-03-30", 1), 3).over(run.start_s + 400 * 300, 99)
    assert later.tolist() == many[400:499, 2].tolist() != many[400:499, 1].tolist()
    other = Use.of_load(Load(), run.model_copy(update={"seed": 2})).over(run.start_s, run.steps)
    assert other.tolist() != many[:, 1].tolist()


@pytest.mark.parametrize(
    ("file", "start", "days", "mean_w"),
    [
        ("fluvius.csv", "2025-01-14T12:00", 1, 1463.7917),
        ("fluvius-one-day.csv", "2025-01-21", 1, 1581.625),
        ("p1-two-tariffs.csv", "2025-01-06", 2, 1278.25),
    ],
)
def test_a_grid_meters_export_gives_its_offtake(file, start, days, mean_w):
    keys = {"file": CASES / file, "timezone": "Europe/Brussels"}
    assert read(Load, start, days, **keys).mean() == pytest.approx(mean_w)
    with pytest.raises(InputError, match=r"home\.pv\.columns\.pv_w"):  # export is not all of PV
        read(Pv, start, days, **keys)


def test_each_table_takes_its_own_column(tmp_path):
    columns = {"Heat pump (W)": 900, "Solar production (kW)": 0.7, "House consumption (W)": 300}
    file = meter_file(tmp_path, **columns, **{"Hot water (kWh)": 0.2, "Grid export (W)": 5})
    found = [read(table, "2023-01-03", 1, file=file).mean() for table in (Load, Pv, Draws)]
    assert found == pytest.approx([300, 700, 200])
    assert read(Load, "2023-01-03", 1, file=file, columns={"power_w": "Heat pump"}).mean() == 900


def test_a_file_of_another_year_is_told_its_shift_and_is_kept_with_it(tmp_path):
    file, run = meter_file(tmp_path, load_w=np.arange(14.0 * 24)), span("2025-01-01T00:00Z", 7)
    with pytest.raises(InputError, match=r"same season, give home\.load\.shift_weeks = 104$"):
        Load(file=file).load(run)
    table = Load(file=file, shift_weeks=104, scale=2)
    found = table.load(run)
    assert found.values["load_w"][0] == 2 * 48  # a Wednesday, as the run's first day is
    write_clean(tmp_path / "kept.csv", found.start_s, found.values)
    kept = table.from_clean(tmp_path / "kept.csv", False).load(run)
    assert kept.values["load_w"].tolist() == found.values["load_w"].tolist()


def test_negative_power_is_refused_but_for_an_inverters_standby(tmp_path):
    file = meter_file(tmp_path, pv_w=np.tile([3.0, -800], 168))
    with pytest.raises(InputError, match=re.escape("-800 W at 2023-01-03T01:00:00Z")):
        read(Pv, "2023-01-03T00:00Z", 1, file=file)
    assert set(read(Pv, "2023-01-03", 1, file=file, scale=-1)) == {0, 800}


def test_the_shared_homes_give_their_published_sums(shared_data):
    keys = {"file": next((shared_data / "homes").glob("ausgrid*")), "timezone": "UTC+1"}
    year = "2011-07-01T00:00+01:00", 366
    assert read(Load, *year, **keys).sum() / 12e3 == pytest.approx(5938, abs=1)
    assert 800 < read(Pv, *year, **keys).max() < 1040


def test_pv_stands_where_the_weather_is_unless_it_says_otherwise():
    madrid = 40.4, -3.7
    assert Pv().placed_at(*madrid).plane[:2] == (40.4, -3.7)
    assert Pv(latitude=50.8, longitude=4).placed_at(*madrid).plane[:2] == (50.8, 4)
    assert Pv().placed_at(None, None) == Pv()
