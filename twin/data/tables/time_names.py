"""What a heading says about a column of times."""

import re

from heatlab.twin.data.words import vocabulary, words

_TIME = re.compile(r"time|date|datum|tijd|zeit|stamp|epoch|unix|^(ts|dt|mtu|utc|heure|elapsed)$")
_T = re.compile(r"t( (s|ms|sec|seconds|min|minutes|h|hr|hours|d|days|start|end))?")
_END = vocabulary("end ending stop to until till bis ende tot eind einde fin")
_START = vocabulary("start starting from begin von van")
_ISSUE = re.compile(r"issue|^(init|run|made|created|published|publication|reference|origin|base)")
_BOOKKEEPING = vocabulary("updated modified exported inserted received retrieved")


def is_time_name(name: str) -> bool:
    return any(map(_TIME.search, words(name))) or bool(_T.fullmatch(" ".join(words(name))))


def is_end_name(name: str) -> bool:
    is_end = bool(_END.intersection(words(name))) or words(name)[:1] == ("au",)  # "du ... au"
    return is_end and not _START.intersection(words(name))


def is_issue_name(name: str) -> bool:
    """Tell whether the column says when a forecast was made."""
    return any(map(_ISSUE.search, words(name)))


def is_secondary(name: str) -> bool:
    """Tell whether another column of times, if there is one, is more likely to be meant."""
    return is_end_name(name) or is_issue_name(name) or bool(_BOOKKEEPING.intersection(words(name)))
