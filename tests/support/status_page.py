"""The status page in a real browser."""

import re
from contextlib import contextmanager

from playwright.sync_api import expect

TOKEN = "a-token-of-the-test"
WIDTH_PX = 320
PATIENCE_MS = 60_000
# The page asks at once when it comes back into view, so no test waits for its refresh.
_HURRY = "setInterval(() => document.dispatchEvent(new Event('visibilitychange')), 300)"


@contextmanager
def on_a_phone(browser, url, **options):
    """Yield a small phone in another time zone. Its script must not fail, or ask elsewhere."""
    faults = []
    phone = {"viewport": {"width": WIDTH_PX, "height": 640}, "timezone_id": "America/Los_Angeles"}
    with browser.new_context(**phone | options, base_url=url) as context:
        context.set_default_timeout(PATIENCE_MS)
        context.add_init_script(_HURRY)
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda asked: asked.url.startswith(url) or faults.append(asked.url))
        yield page
    # The browser itself logs a wrong token, and a lab that is gone.
    assert [fault for fault in faults if not re.search("status of 401|net::ERR_", fault)] == []


def shows(page, selector, text):
    """Wait for a text, and check that the page still fits."""
    expect(page.locator(selector)).to_contain_text(text, timeout=PATIENCE_MS)
    assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]


def press(page, button):
    page.get_by_label("Token").fill(TOKEN)
    page.get_by_role("button", name=button).click()


def legend(page):
    return page.locator("#legend li").all_inner_texts()
