"""A report as its reader sees it, without a browser."""

import base64
import html
import json
import re
import zlib

import numpy as np

import heatlab


def text(folder):
    page = heatlab.Run(folder.path).report().read_text(encoding="utf-8")
    body = page[page.index("<body") :].partition("<script>")[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def figures(folder):
    """Return the Plotly figures in the report that `text` drew, with their arrays unpacked."""

    def unpacked(item):
        is_array = "bdata" in item
        return np.frombuffer(base64.b64decode(item["bdata"]), item["dtype"]) if is_array else item

    page = (folder.path / "report.html").read_text(encoding="utf-8")
    packed = re.findall(r'"(eF[A-Za-z0-9+/=]{100,})"', page)
    return [json.loads(zlib.decompress(base64.b64decode(p)), object_hook=unpacked) for p in packed]
