"""A home's report, in words and in a browser."""

import html
import re
import shutil

import pytest
from browser import opened
from report_text import text
from running import flags, shown

import heatlab

OWN = """
import numpy as np
from heatlab.controllers.base import Controller, Plan

class Miser(Controller):
    def act(self, observation):
        self.now_s = observation.time_s
        return {"setpoint_c": 16, "tank_setpoint_c": 35}

    def plan(self):
        series = {"indoor_c": np.full(8, 19.0), "power_w": np.full(8, 500.0), "x": np.zeros(8)}
        return Plan(self.now_s + 1800 * np.arange(8), series)
"""
ZONE = {"air_capacity_j_k": 2e6, "air_conductance_w_k": 30, "neighbours_w_k.living": 60}
BARE = {"home.tank": False, "home.pv": False, "home.load": False, "tariff.peak_eur_kw_month": False}


def run(out, keys):
    return shown("run", "home", "--out", out, *flags(keys))


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    """All devices and three zones, over a change of the clocks."""
    folder = tmp_path_factory.mktemp("full")
    (folder / "own.py").write_text(OWN)
    keys = {"start": "2025-03-29T19:00:00Z", "days": 0.5, "weather.offset_k": -10}
    keys |= {"controllers": ["thermostat", f"{folder / 'own.py'}:Miser"], "home.battery": True}
    keys |= {f"home.zones.{zone}.{k}": v for zone in ("attic", "bath") for k, v in ZONE.items()}
    keys |= {"home.tank.draw_kwh_day": 25}
    return run(folder / "run", keys | {"home.zones.living.initial_c": 20.3})


def cents(amount):
    return round(100 * float(amount.replace("−", "-").replace("€", "")))


def test_the_page_the_terminal_and_a_notebook_give_one_answer(full):
    unit, miser = full.summary()["controllers"].values()
    headline = (
        f"Miser saved €{miser['saving_eur']:.2f} against the thermostat: "
        f"{miser['saving_percent']:.1f}% of the €{unit['cost_eur']:.2f} electricity bill, or "
        f"{miser['heating_saving_percent']:.1f}% of the €{unit['heating_cost_eur']:.2f} that the "
        "heat pump cost. But that is at worse comfort: "
    )
    for words in (text(full), full.printed, html.unescape(full._repr_html_())):
        assert headline in words and "by making less heat" in words
        assert "It ended with less heat and charge in store; counting that" in words
        assert "household load" in words and "hot-water use" in words
        assert "heater" not in words and "the room" not in words


def test_the_parts_on_the_page_add_up_to_the_cent(full):
    rows = r"(?:Prices|\(COP\)|Amount of heat|PV|Peak|Battery|Together) (−?€[\d.]+)"
    *parts, total = map(cents, re.findall(rows, text(full).partition("Source Saved")[2])[:7])
    saving_eur = full.summary()["controllers"]["Miser"]["saving_eur"]
    assert sum(parts) == total == round(100 * saving_eur) > 0


def test_a_bare_home_with_a_small_heat_pump_is_told_so(tmp_path):
    keys = {"days": 1 / 24, "controllers": ["price-rule"], "home.heat_pump.heat_w": 1500}
    result = run(tmp_path, BARE | keys | {"weather.offset_k": -10})
    lacking_kw = -result.summary()["controllers"]["price-rule"]["spare_heat_w"] / 1e3
    for words in (text(result), result.printed):
        assert "The heat pump is too small for this house" in words
        assert f"it lacked {lacking_kw:.2f} kW of heat" in words
        assert not re.search("Hot water|“water”|Battery|The month's peak|saving came from", words)


def test_a_run_that_is_cut_short_has_a_report_of_its_steps(full, tmp_path):
    shutil.copytree(full.path, tmp_path / "run")
    path = tmp_path / "run" / "Miser" / "steps.csv"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:2]))
    assert "Over 5 minutes, Miser" in text(heatlab.Run(tmp_path / "run"))


@pytest.mark.servers
def test_on_a_phone_the_flows_add_up_to_the_meter(full, browser):
    with opened(browser, full.report(), width=390) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        power, warmth, plan = (
            page.locator("section", has=page.get_by_role("heading", name=name)).locator(".plot")
            for name in ("A day's power", "Temperatures and battery", "The plan")
        )
        traces = power.evaluate("plot => plot.data.filter(t => t.yaxis === 'y2')")
        assert "Indoors, bath" in warmth.text_content() and "Synthetic" in warmth.text_content()
        planned = plan.evaluate("plot => plot._fullData.filter(t => t.name === 'planned').length")
    assert planned == 2
    meter, flows = {}, {}
    for trace in traces:
        sums = meter if trace["name"] == "meter" else flows
        for time, kw in zip(trace["x"][:-1], trace["y"], strict=False):
            sums[time] = sums.get(time, 0) + kw
    assert flows == pytest.approx(meter, abs=0.04) and len(meter) == 48
    grid_kw = full.steps("thermostat")["grid_w"].resample("15min").mean() / 1e3
    assert list(meter.values()) == pytest.approx(list(grid_kw), abs=0.006)
