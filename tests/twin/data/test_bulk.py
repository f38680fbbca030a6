"""The quick way through large files gives what the ordinary way gives."""

import pytest
from data_files import inspected, refusal, table

from heatlab.twin.data import document
from heatlab.twin.data.source import Context, Hints
from heatlab.twin.data.tables.header import bulk_table

ROWS = 6000
LARGE = table(
    "price_eur_mwh,power_w,status",
    [index / 7 - 50 for index in range(ROWS)],
    [index % 900 for index in range(ROWS)],
    ["ok"] * ROWS,
    minutes=5,
)
LINES = LARGE.splitlines()
UNSAMPLED = 4321


def changed(line):
    return "\n".join([*LINES[:UNSAMPLED], line, *LINES[UNSAMPLED + 1 :]])


TIME = LINES[UNSAMPLED].split(",")[0]
TIDY = {
    "plain": LARGE,
    "windows": "\ufeffA title\r\n\r\n" + LARGE.replace("\n", "\r\n") + "\r\n",
    "european": LARGE.replace(",", ";").replace(".", ","),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in LINES),
    "empty row": changed(""),
    "empty cell": changed(f"{TIME},,5,ok"),
    "not a number": changed(f"{TIME},NaN,inf,ok"),
    "comment": changed("# checked, twice, by 2, or 3, of us"),
    "header again": changed(LINES[0]),
    "subtotal": changed("Subtotal,5,5,"),
    "total": LARGE + "\nTotal,5,5,\n6000 rows\n\n",
    "early comment": "\n".join([*LINES[:9], "# checked", "", *LINES[9:]]),
}
UNTIDY = {
    "longer time": changed(f"{TIME[:-1]}.000+00:00,1,5,ok"),
    "unit": changed(f"{TIME},1,2 kW,ok"),
    "cell of two lines": changed(f'{TIME},1,5,"o\n# k"'),
}


@pytest.mark.parametrize("name", TIDY | UNTIDY)
def test_both_ways_agree(name, monkeypatch):
    text = (TIDY | UNTIDY)[name]
    assert (bulk_table(text.encode(), Context(Hints())) is not None) == (name in TIDY)
    printed, columns = inspected(text)
    monkeypatch.setattr(document, "bulk_table", lambda *_: None)
    ordinary = inspected(text)
    assert columns == ordinary[1] and len(columns["time"]) == ROWS
    assert printed.partition("written:")[0] == ordinary[0].partition("written:")[0]


@pytest.mark.parametrize(
    "line", [f"{TIME},x,5,ok", "2024-02-31T00:00:00Z,1,5,ok", f"{TIME},1,5,ok,7,8", ",1,5,ok"]
)
def test_a_fault_deep_in_the_file_is_found_with_its_line(line):
    assert f"line {UNSAMPLED + 1}" in refusal(changed(line))


@pytest.mark.parametrize(
    "line", ["2024-02-31T00:00:00Z,1,5,ok", "time,power_w,price_eur_mwh,status"]
)
def test_comments_count_in_the_line_of_a_fault(line):
    text = changed(line).replace(LINES[1000], f"# checked\n{LINES[1000]}")
    assert f"line {UNSAMPLED + 2}" in refusal(text)
