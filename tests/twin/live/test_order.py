"""The order: stop, hard limits, a pause by hand, minimum times, band, latch, request."""

from hypothesis import given, settings
from hypothesis import strategies as st

from heatlab.twin.home.guard import BackupRule
from heatlab.twin.live.safety import Safety, decide

SAFETY = Safety(hard_low_c=15, hard_high_c=27)


@st.composite
def situations(draw):
    steps = st.integers(0, 4)
    rule = BackupRule(draw(st.booleans()), draw(steps), draw(steps), draw(st.booleans()))
    edges = st.sampled_from([15.0, 20.0, 23.0, 27.0])
    told = {
        "stopped": draw(st.integers(0, 5)) == 0,
        "paused": draw(st.integers(0, 3)) == 0,
        "measured_c": draw(st.none() | edges | st.floats(10, 32) | st.floats(19, 24)),
        "requested": draw(st.booleans()),
    }
    return rule, draw(st.integers(0, len(rule.is_on) - 1)), told


@settings(max_examples=500)
@given(situations())
def test_each_rule_yields_only_to_those_above_it(situation):
    rule, mode, told = situation
    decision = decide(rule, mode, SAFETY, low_c=20, high_c=23, **told)
    measured_c, was_on = told["measured_c"], rule.is_on[mode]
    # When cooling, the image of the room is a heated one with the same band and limits.
    image_c = measured_c if measured_c is None or not rule.cooling else 43 - measured_c
    too_cold, too_warm = (measured_c or 20) <= 15, (measured_c or 20) >= 27
    if told["stopped"]:
        expected = False, "stop"
    elif too_cold or too_warm:
        expected = too_warm if rule.cooling else too_cold, "hard-limit"
    elif told["paused"]:
        expected = was_on, "manual"
    elif rule.is_locked[mode]:
        expected = was_on, "minimum-time"
    elif image_c is None:
        expected = told["requested"], "no-sensor"
    elif image_c <= 20 or image_c > 23:
        expected = image_c <= 20, "band"
    elif rule.latch and was_on:
        expected = True, "band" if image_c == 23 else "latch"
    else:
        expected = told["requested"], "request"
    assert decision == expected
    assert decision.is_urgent == (expected[1] in ("stop", "hard-limit"))
