"""A report as its reader sees it, without a browser."""

import html
import re

import heatlab


def text(folder):
    page = heatlab.Run(folder.path).report().read_text(encoding="utf-8")
    body = page[page.index("<body") :].partition("<script>")[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())
