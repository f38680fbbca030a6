"""The same synthetic inputs give the same results. tests/support/pins.py has the cases."""

import pytest
from pins import CASES, PINNED, assert_holds

# An optimiser stops a little sooner or later on another processor.
FITTED = {"rtol": 1e-3, "atol": 1e-3}


@pytest.mark.parametrize("case", CASES)
def test_results_are_as_pinned(case, tmp_path):
    pins = CASES[case](tmp_path)
    assert set(pins) == {path.stem for path in (PINNED / case).glob("*.csv")}
    for name, pin in pins.items():
        is_fitted = name.endswith("-twin") or (case == "twin" and "value" in pin)
        within = {"atol": 0.01} if case == "energyplus" else FITTED if is_fitted else {}
        assert_holds(pin, PINNED / case / f"{name}.csv", **within)
