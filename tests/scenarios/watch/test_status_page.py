"""The status page in a real browser."""

import time

import pytest
from lab_folder import NAME
from playwright.sync_api import expect

from heatlab.twin.records.estimates import Estimate, append_estimate, begin_estimates
from heatlab.twin.records.events import append_event

MARKUP = "<img src=x onerror=alert(1)>" + "w" * 80
PATIENCE_MS = 180_000


@pytest.fixture
def page(browser, lab):
    """A phone in another time zone. It must ask no other address for anything."""
    url, faults = lab.serve(), []
    phone = {"viewport": {"width": 360, "height": 740}, "timezone_id": "America/Los_Angeles"}
    with browser.new_context(**phone, base_url=url) as context:
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("request", lambda asked: asked.url.startswith(url) or faults.append(asked.url))
        yield page
    assert faults == []


def shows(page, selector, text):
    expect(page.locator(selector)).to_contain_text(text, timeout=PATIENCE_MS)


def test_it_shows_the_lab_and_keeps_text_as_text(page, lab):
    folder = lab.folder.steps_path(NAME).parent
    begin_estimates(folder, lab.now_s)
    append_estimate(folder, lab.now_s, Estimate(error_k=-0.25))
    append_event(lab.folder.events_path(NAME), lab.now_s, "sensor", MARKUP)
    trouble = {"kind": "sensor", "message": MARKUP, "since": lab.now["time"]}
    lab.now["heaters"][0]["name"] = MARKUP
    lab.now |= {"title": MARKUP, "reason": MARKUP, "troubles": [trouble], "emulated": True}
    page.goto("/")
    for selector in ("#title", "#reason", "#troubles", "#events", "#devices"):
        shows(page, selector, MARKUP)
    shows(page, "#clock", "2 Dec, 13:00 (Europe/Brussels)")
    shows(page, "#now", "Room21.3 °Cband 20.0 to 23.0 °CHeaterOffheatlab would have it on")
    shows(page, "#devices", "4 min old")
    shows(page, "#plan", "up to 2 Dec, 16:00")
    shows(page, "#twin", "0.25 K colder")
    shows(page, "#synthetic", "An emulated lab.")
    shows(page, "#savings", "Over 1.5 days in shadow")
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360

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
    page.goto("/")
    shows(page, "#clock", "before the first step")
    expect(page.locator(".legend .plan")).to_be_hidden()
    lab.now = stepping
    page.get_by_role("button", name="Control").click()
    shows(page, "#switched", "The token is missing or wrong.")
    page.get_by_label("Token").fill(lab.token)
    page.get_by_role("button", name="Stop").click()
    shows(page, "#mode", "stop")
    assert lab.switches == ["stop"]
    lab.now = stepping | {"stepped_at_s": time.time() - 36_000}
    shows(page, "#silence", "has made no step for 10")
    lab.close()
    shows(page, "#silence", "The lab does not answer. What you see is")
