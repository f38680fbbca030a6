"""What was not yet known at a moment changes no action before it."""

import pytest
from running import CONTROLLERS, hourly_data, run, saved

CAUSAL = [kind for kind in CONTROLLERS if kind != "optimum"]
KEYS = {"controllers": CAUSAL, "days": 2.3}


def requests(tmp_path, name, data, keys):
    result = run(tmp_path / name, keys | saved(data, tmp_path / f"{name}.csv"))
    return {kind: result.steps(kind)["requested"] for kind in keys["controllers"]}


@pytest.mark.parametrize(
    ("column", "changed_from", "first_known", "keys"),
    [
        # Wednesday's prices appear at 13:00 local time on Tuesday.
        ("price_eur_mwh", "2024-12-03T23:00Z", "2024-12-03T12:00Z", KEYS),
        # The forecast of 05:00 on Tuesday ends just before this.
        ("outdoor_c", "2024-12-04T16:00Z", "2024-12-03T12:00Z", KEYS),
        (
            "price_eur_mwh",
            "2024-12-03T04:00Z",
            "2024-12-03T12:00Z",
            KEYS | {"prices.known": "afterwards", "controllers": ["price-rule", "mpc"]},
        ),
    ],
)
def test_changing_the_unknown_changes_nothing_before_it_is_known(
    tmp_path, column, changed_from, first_known, keys
):
    data = hourly_data()
    changed = data.copy()
    changed.loc[changed_from:, column] *= -3
    changed.loc[changed_from:, "ghi_w_m2"] *= 3 if column == "outdoor_c" else 1
    before, after = requests(tmp_path, "a", data, keys), requests(tmp_path, "b", changed, keys)
    for kind in before:
        assert before[kind][:first_known].equals(after[kind][:first_known]), kind
    assert any(not before[kind].equals(after[kind]) for kind in before)
