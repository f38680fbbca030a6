"""The report in a real browser. `opened` fails on any console error or network request."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from browser import opened

from heatlab.scenarios.report.charts import panels, time_lines, y_axis
from heatlab.scenarios.report.page import Section, write_page
from heatlab.scenarios.report.run import write_report

pytestmark = pytest.mark.servers

START_S = 1_733_011_200
BASELINES = {"thermostat": {}, "optimum": {"price_eur_mwh": 80.0}}
MAP = {
    "time_s": list(range(START_S, START_S + 86_400, 900)),
    "indoor_c": [20, 21.5, 23],
    "on": ["110", "100"] * 48,
}


def signals(page):
    return page.locator("section", has=page.get_by_role("heading", name="Step by step"))


def view(page):
    """Return the time axis of the step-by-step figure, to the minute."""
    ends = signals(page).locator(".plot").evaluate("plot => plot.layout.xaxis.range")
    return [end[:16].replace("T", " ") for end in ends]


def drawn(page, name, axis="y"):
    """Return the points that plotly has been given for a line."""
    traces = (
        signals(page)
        .locator(".plot")
        .evaluate("plot => plot.data.map(t => [t.name, t.yaxis, t.x, t.y])")
    )
    return {
        time[:16]: value
        for *key, times, values in traces
        if key == [name, axis]
        for time, value in zip(times, values, strict=True)
        if value is not None
    }


def wait_for_view(page, condition):
    for _ in range(2400):
        if condition(view(page)):
            return
        page.wait_for_timeout(50)
    pytest.fail(f"the view stayed at {view(page)}")


def test_a_year_zooms_from_the_whole_run_down_to_single_steps(browser, make_run):
    steps = 365 * 288
    indoor_c = 21 + np.sin(np.arange(steps) / 7)
    indoor_c[200 * 288 + 1] = 30
    path = write_report(make_run({"thermostat": {}, "mabrl": {"indoor_c": indoor_c}}, steps))
    assert path.stat().st_size < 7e6
    with opened(browser, path) as page:
        assert view(page) == ["2025-11-29 01:00", "2025-12-01 01:00"]
        assert signals(page).locator(".legendtext").all_text_contents() == ["thermostat", "mabrl"]
        assert drawn(page, "mabrl")["2025-12-01T00:55"] == pytest.approx(indoor_c[-1], abs=0.006)

        page.get_by_role("button", name="Whole run").click()
        whole = ["2024-12-01 01:00", "2025-12-01 01:00"]
        assert view(page) == whole
        assert "1 Jul" in signals(page).locator(".xtick").all_text_contents()
        assert "30" in signals(page).locator(".ytick").all_text_contents()
        assert len(drawn(page, "mabrl")) < 2500
        assert drawn(page, "mabrl")["2025-06-19T02:05"] == 30
        assert set(drawn(page, "mabrl", "y4").values()) == {1}  # 2 kW for half the time

        page.get_by_role("button", name="Week").click()
        page.get_by_role("button", name="Earlier").click()
        assert view(page) == ["2025-11-17 01:00", "2025-11-24 01:00"]

        area = signals(page).locator(".nsewdrag").first
        area.scroll_into_view_if_needed()
        box = area.bounding_box()
        x, y = box["x"] + box["width"] / 2, box["y"] + 100
        page.mouse.move(x, y)
        page.mouse.down()
        page.mouse.move(x + box["width"] / 7, y, steps=4)
        page.mouse.up()
        wait_for_view(page, lambda ends: [e[:10] for e in ends] == ["2025-11-20", "2025-11-21"])
        power_kw = drawn(page, "mabrl", "y4")
        assert (power_kw["2025-11-21T03:25"], power_kw["2025-11-21T03:30"]) == (0, 2)

        for clicks in (1, 2):  # a double-click, as slowly as a busy machine delivers it
            page.wait_for_timeout(1200)
            page.mouse.down(click_count=clicks)
            page.mouse.up(click_count=clicks)
        wait_for_view(page, lambda ends: ends == whole)


def test_a_saved_figure_keeps_its_synthetic_label(browser, make_run):
    with opened(browser, write_report(make_run(BASELINES, synthetic=True))) as page:
        plot = page.locator(".plot").first
        plot.hover()
        with page.expect_download() as download:
            plot.locator(".modebar-btn").last.click()
        assert "Synthetic data" in download.value.path().read_text(encoding="utf-8")


def test_users_text_stays_text(browser, make_run):
    markup = '</title></script><img src="x.png"> <b>{{ 6 * 7 }}</b> &amp; %{y}'
    name = "<b>a&amp;%{y}"
    folder = make_run(
        {**BASELINES, name: {}},
        scenario={"title": markup},
        maps={name: [MAP]},
        inputs={markup: {"origin": markup, "synthetic": True, "credit": markup, "notes": [markup]}},
        status="failed",
        error=markup,
    )
    with opened(browser, write_report(folder)) as page:
        assert page.title() == page.inner_text("h1") == markup
        assert page.inner_text("td:has-text('Credit')").count(markup) == 3
        assert page.locator("img, b").count() == 0
        assert name in signals(page).locator(".legendtext").all_text_contents()
        labels = page.locator(".annotation-text").all_text_contents()
        assert {name, f"{name}, 1 Dec 2024", f"Synthetic {markup}"} <= set(labels)


def test_a_dozen_controllers_fit_a_phone_and_paper(browser, make_run):
    names = [f"a-controller-with-a-long-name-{i}" for i in range(10)]
    controllers = BASELINES | {name: {"objective_eur": 0.01} for name in names}
    folder = make_run(controllers, maps={names[0]: [MAP]}, synthetic=True)
    widths = "plots => plots.map(plot => plot.querySelector('svg').width.baseVal.value)"
    with opened(browser, write_report(folder), width=360) as page:
        plots = page.locator(".plot")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert plots.evaluate_all(widths) == [336] * 4
        assert plots.filter(has_text="Synthetic data").count() == 4

        page.emulate_media(media="print")
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert plots.evaluate_all(widths) == [850, 850, 850, 283]
        assert page.locator("table").first.bounding_box()["width"] < 688  # A4 less its margins


@pytest.mark.parametrize(
    ("steps", "columns"),
    [
        (0, {}),
        (1, {}),
        (12, {"price_eur_mwh": 0.0, "applied": 0}),
        (600, {"price_eur_mwh": -50.0, "indoor_c": np.nan}),
    ],
)
def test_odd_runs_draw(browser, make_run, steps, columns):
    controllers = dict.fromkeys(["thermostat", "mabrl", "optimum"], columns)
    folder = make_run(controllers, steps, maps={"mabrl": [MAP]})
    with opened(browser, write_report(folder)) as page:
        assert page.locator(".plot").count() == (3 if steps else 0)
        if steps:
            assert set(drawn(page, "mabrl").values()) == {21}
            assert set(drawn(page, "price", "y2").values()) == {columns.get("price_eur_mwh", 100)}


def shown(page):
    """Return the temperatures that are drawn, and how many other lines are not."""
    traces = (
        signals(page)
        .locator(".plot")
        .evaluate("plot => plot._fullData.map(t => [t.name, t.showlegend, t.visible === true])")
    )
    names = [name for name, is_named, is_drawn in traces if is_named and is_drawn]
    return names, sum(not is_named and not is_drawn for _, is_named, is_drawn in traces)


def test_the_legend_hides_temperatures_and_nothing_else(browser, make_run):
    with opened(browser, write_report(make_run(BASELINES | {"mabrl": {}}))) as page:
        thermostat, _, mabrl = signals(page).locator(".legendtoggle").all()
        mabrl.dblclick()
        assert shown(page) == (["mabrl"], 0)
        thermostat.click()
        assert shown(page) == (["thermostat", "mabrl"], 0)
        mabrl.click()
        page.get_by_role("button", name="Day", exact=True).click()
        assert shown(page) == (["thermostat"], 0)
        thermostat.dblclick()
        assert shown(page) == (["thermostat", "optimum", "mabrl"], 0)


def contrasts(page):
    """Return the page's brightness, and the least contrast of its text and of its lines with it."""

    def luminances(selector, style):
        script = f"parts => parts.map(part => getComputedStyle(part).{style})"
        colours = set(page.locator(selector).evaluate_all(script))
        rgb = np.array([re.findall(r"\d+", colour)[:3] for colour in colours], float) / 255
        return ((rgb + 0.055) / 1.055) ** 2.4 @ [0.2126, 0.7152, 0.0722] + 0.05

    (paper,) = luminances("body", "backgroundColor")
    assert luminances(".main-svg:first-child", "backgroundColor") == [paper]
    text = np.r_[luminances("h1, p, td, th, button", "color"), luminances(".plot text", "fill")]
    lines = luminances(".scatterlayer .js-line:not([style*='stroke-width: 0'])", "stroke")
    return paper, *(np.maximum(each / paper, paper / each).min() for each in (text, lines))


def test_page_and_figures_follow_the_readers_theme_but_print_on_white(browser, make_run):
    controllers = BASELINES | {f"learner-{i}": {} for i in range(12)}
    folder = make_run(controllers, maps={"learner-0": [MAP]}, synthetic=True)
    with opened(browser, write_report(folder), color_scheme="dark") as page:
        paper, text, lines = contrasts(page)
        assert paper < 0.1 and text > 4.5 and lines > 3  # what WCAG asks of text and of graphics

        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        paper, text, _ = contrasts(page)
        assert paper > 1 and text > 4.5
        page.evaluate("dispatchEvent(new Event('afterprint'))")
        assert contrasts(page)[0] < 0.1

        page.emulate_media(color_scheme="light")
        page.wait_for_selector(".main-svg[style*='rgb(255, 255, 255)']")
        paper, text, _ = contrasts(page)
        assert paper > 1 and text > 4.5


@pytest.mark.parametrize("width", [320, 390])
def test_on_a_phone_nothing_is_covered_or_cut_off(browser, tmp_path, width):
    times = pd.Series(pd.date_range("2024-12-01", periods=9, freq="5min", tz="UTC"))
    title = "Indoor temperature, mean of the last 24 hours, °C (dotted: unchanged)"
    figure = panels([title, title], [100, 100])
    for i in range(6):
        name = f"a-controller-with-a-long-name-{i}"
        figure.add_traces(time_lines(times, range(9), "UTC", name=name, yaxis=y_axis(i % 2)))
    figure.update_layout(yaxis={"title": "°C"})
    table = pd.DataFrame({"Name": ["Heat loss to the outdoor air, W/K"], "Estimate": "110.0"})
    wide = table.assign(**{f"Column {i}": "−€1,234.56 ± 78.90" for i in range(6)})
    path = write_page(
        tmp_path / "page.html",
        [Section("Narrow", table=table), Section("Wide", figures=[figure], table=wide)],
        title="a_title_without_any_space_" * 3,
        period="",
        synthetic="prices, weather, twin, prices.estimate and weather.archive",
    )
    with opened(browser, path, width=width, has_touch=True) as page:

        def boxes(selector):
            return [part.bounding_box() for part in page.locator(selector).all()]

        labels = boxes(".modebar, .legendtext, .annotation-text, .nsewdrag")
        assert len(labels) == 1 + 6 + 3 + 2
        for box in labels + boxes("h1, tbody th, td"):
            assert 0 <= box["x"] <= width - box["width"]
        for upper, lower in pairwise(sorted(labels, key=lambda box: box["y"])):
            assert upper["y"] + upper["height"] <= lower["y"] + 1
        assert [round(box["height"]) for box in boxes(".nsewdrag")] == [100, 100]
        assert page.evaluate("document.documentElement.scrollWidth") == width

        # A frame that is hidden or still opening has no width, which must log no error.
        page.set_viewport_size({"width": 1, "height": 1})
        page.wait_for_selector(".main-svg[width='200']")
