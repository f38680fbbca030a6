import numpy as np
from closed_loop import START_S, outlook_at

from heatlab import Observation
from heatlab.controllers.paper.batch import measured_batch, next_visits, running_power_w
from heatlab.controllers.room.history import History
from heatlab.twin.core.time import STEP_S


def history_of(*rows):
    """Each row is (step, measured temperature, previous action, request)."""
    history = History(2)
    for step, measured_c, was_on, requested in rows:
        seen = Observation(
            time_s=START_S + step * STEP_S,
            quarter=step // 3,
            measured_c=measured_c,
            outdoor_c=5,
            ghi_w_m2=0,
            was_on=was_on,
            power_w=was_on * (2000 + step),
        )
        history.add(seen, requested)
    return history


def test_a_tuple_keeps_the_request_that_the_backup_rule_overrode():
    history = history_of((0, 19.9, False, False), (1, 23.1, True, True), (2, 22, False, False))
    batch = measured_batch(history, outlook_at(), latch=True)
    assert batch.states.tolist() == [[0, 19.9, 5, 0, 0], [0, 23.1, 5, 0, 1]]
    assert batch.next_states.tolist() == [[0, 23.1, 5, 0, 1], [0, 22, 5, 0, 0]]
    assert (batch.requested.tolist(), batch.applied.tolist()) == ([False, True], [True, False])


def test_a_switch_by_someone_else_becomes_the_tuples_action():
    history = history_of((0, 21, False, False), (1, 21.5, True, False))
    assert measured_batch(history, outlook_at(), latch=True).requested.tolist() == [True]


def test_no_tuple_spans_a_gap():
    history = history_of((0, 21, False, False), (5, 22, False, False), (6, 21.9, False, False))
    assert measured_batch(history, outlook_at(), latch=True).states[:, 1].tolist() == [22]


def test_the_power_is_that_of_the_steps_in_which_the_heater_ran():
    assert running_power_w(history_of((0, 21, False, True))) == 0
    rows = (0, 21, False, True), (1, 21, True, True), (3, 21, True, True)
    assert running_power_w(history_of(*rows)) == 2002


def test_a_quarter_that_the_clocks_skip_takes_the_one_before():
    quarters = np.repeat(np.r_[4:8, 12:96, 0:8], 3)
    visits = next_visits(outlook_at(quarter=quarters))
    assert visits[[4, 7, 8, 11, 12, 0]].tolist() == [0, 9, 9, 9, 12, 264]
