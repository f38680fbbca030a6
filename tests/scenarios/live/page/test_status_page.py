"""The status page in a real browser."""

import time

import pytest
from lab_folder import NAME
from playwright.sync_api import expect
from run_files import add_event
from status_page import PATIENCE_MS, legend, on_a_phone, press, shows

pytestmark = pytest.mark.servers
MARKUP = "<img src=x onerror=alert(1)>" + "w" * 80


@pytest.fixture
def page(browser, lab):
    with on_a_phone(browser, lab.serve()) as page:
        yield page


def test_it_shows_the_lab_and_keeps_text_as_text(page, lab):
    folder = lab.folder.path / NAME
    header = "time,estimate_c,mass_c,error_k,unexplained_percent,drifting"
    (folder / "twin.csv").write_text(f"{header}\n{lab.now['time']},,,-0.2500,,0\n")
    add_event(folder, lab.now_s, "sensor", MARKUP)
    trouble = {"kind": "prices", "message": MARKUP, "since": lab.now["time"]}
    lab.now["heaters"][0]["name"] = MARKUP
    lab.now |= {"title": MARKUP, "reason": MARKUP, "troubles": [trouble], "emulated": True}
    page.goto("/")
    for selector in ("#title", "#reason", "#troubles", "#events", "#devices"):
        shows(page, selector, MARKUP)
    shows(page, "#clock", "2 Dec, 13:00 (Europe/Brussels)")
    shows(page, "#now", "Room21.3 °Cband 20.0 to 23.0 °CHeaterOffdraws 0 W")
    shows(page, "#devices", "4 min old")
    shows(page, "#twin", "0.25 K colder")
    shows(page, "#synthetic", "An emulated lab.")
    shows(page, "#savings", "Over 1.5 days in shadow")
    assert page.locator("img").count() == 0
    for button in page.get_by_role("button").all():
        assert button.bounding_box()["height"] < 50  # one line
    assert "estimated price" not in legend(page)  # they begin where a phone's chart ends
    page.set_viewport_size({"width": 1100, "height": 800})
    shows(page, "#legend", "estimated price")

    def left_and_right(path):
        box = page.evaluate(
            f"(({{x, width}}) => [x, width])(chart.querySelector('{path}').getBBox())"
        )
        return [box[0], box[0] + box[1]]

    now_px, end_px = left_and_right(".now")[0], left_and_right(".band")[1]
    hour_px = (end_px - now_px) / 24
    assert left_and_right(".plan") == pytest.approx([now_px, now_px + 3 * hour_px], abs=0.1)
    assert left_and_right(".estimate") == pytest.approx([now_px + 12 * hour_px, end_px], abs=0.1)


def test_it_follows_the_lab_from_its_start_to_its_silence(page, lab):
    stepping = lab.now
    empty = ["time", "measured_c", "outdoor_c", "low_c", "high_c", "price_eur_mwh", "on", "applied"]
    lab.now = stepping | dict.fromkeys([*empty, "outlook", "policy_map", "power_w", "reason"])
    page.clock.install()
    page.goto("/")
    shows(page, "#clock", "before the first step")
    assert legend(page) == []
    lab.now = stepping
    page.get_by_role("button", name="Control").click()
    shows(page, "#switched", "The token is missing or wrong.")
    press(page, "Stop")
    shows(page, "#switched", "Mode: stop.")
    page.clock.fast_forward(11_000)
    expect(page.locator("#switched")).to_be_hidden(timeout=PATIENCE_MS)
    assert lab.switches == ["stop"]
    lab.now = stepping | {"stepped_at_s": time.time() - 36_000}
    shows(page, "#silence", "has made no step for 10")
    lab.close()
    shows(page, "#silence", "The lab does not answer. What you see is")
    expect(page.get_by_text("All is well.")).to_be_hidden()
