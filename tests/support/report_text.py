"""A report as its reader sees it, without a browser."""

import html
import re

from heatlab.scenarios.report.run import write_report


def text(folder):
    page = write_report(folder).read_text(encoding="utf-8")
    body = page[page.index("<body") :].partition("<script>")[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())
