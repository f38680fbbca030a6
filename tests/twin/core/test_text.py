"""A file's text comes back whichever encoding it was saved in."""

import pytest

from heatlab import InputError
from heatlab.twin.core.text import decoded

ROWS = "2024-01-15T10:00Z,5.5\n" * 500
SIGNS = ["C", "°C", "Liège", "€/MWh", "W/m²", "Außen", "é", "\xa0", "l\u2019air"]
FORMS = ['title = "%s"\n', 'title = "%s"\r\n', "# %s\ndays = 3\n", "time;T (%s)\n" + ROWS]
FORMS.append(ROWS + "# %s\n" + ROWS * 2)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_one_sign_is_enough(encoding):
    texts = [form % sign for form in FORMS for sign in SIGNS]
    assert [decoded(text.encode(encoding)) for text in texts] == texts


def test_a_byte_that_windows_lacks_spoils_only_itself():
    assert decoded(b"# fen\x90tre\ndays = 3\n").endswith("tre\ndays = 3\n")


def test_other_bytes_are_refused():
    with pytest.raises(InputError, match="not text"):
        decoded(b"\0\1\2\x81" * 100 + b"\0")
