"""A home's planner whose requests are dropped, as in a lab in shadow."""

import pytest

from heatlab.controllers.home.history import History
from heatlab.controllers.home.steering import Steering
from heatlab.scenarios.run.rollout import inputs_of


@pytest.mark.parametrize(("shown_c", "is_steered"), [(20.5, False), (18.0, True), (18.2, True)])
def test_a_setpoint_that_stays_the_units_own_does_not_count_as_steering(shown_c, is_steered):
    home = inputs_of("home", {"days": 0.1}).scenario.briefing().home
    steering = Steering(home, History(home, 3))
    assert not steering.was_heeded(20.5, own_c=20.3)
    steering.memory.steers, steering.memory.held = True, {"setpoint_c": 18.2}
    assert [steering.was_heeded(shown_c, own_c=20.3) for _ in range(72)][-1] == is_steered
