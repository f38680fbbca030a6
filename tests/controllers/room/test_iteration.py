from functools import cache

import numpy as np
import pytest
from closed_loop import ROOM, outlook_at

from heatlab.controllers.room.grid import Grid, Task, advantages_eur, linear_moves
from heatlab.twin.home.guard import BackupRule

STEPS = 6


@pytest.mark.parametrize("rule", [BackupRule(), BackupRule(False), BackupRule(False, 3, 2)])
def test_advantages_are_those_of_an_exhaustive_search(rule):
    prices = np.resize([50.0, 60, 70, 300, 320, 310, 90, 80, 250, 240], 432)
    outlook = outlook_at(price_eur_mwh=prices, high_c=np.full(432, 21.0)).first(STEPS)
    task = Task(
        outlook=outlook,
        rule=rule,
        power_w=np.full(STEPS, 2000.0),
        start_cost_eur=0.003,
        discomfort_cost_eur_kh=0.2,
        step_cost_eur=0.02,
    )
    true = ROOM.network().discretised()
    matrix = np.column_stack([true[:, :4], true[:, 4] * ROOM.heat_w, np.zeros((2, 2))])
    moves = linear_moves(matrix, outlook)

    @cache
    def cost(step, air, mass, mode, on):
        now = on * prices[step] / 6000 + 0.003 * (on > rule.is_on[mode])
        now += 0.2 * max(20 - air, air - 21, 0) / 12
        air, mass = moves[step, int(on)] @ [air, mass, 1]
        mode = rule.next_mode[mode, int(on)]
        allowed = {rule.step(mode, asked, air, 20, 21)[0] for asked in (False, True)}
        if step == STEPS - 1:  # a start that is due right after the horizon still counts
            return now + 0.003 * (min(allowed) > on)
        return now + min(cost(step + 1, air, mass, mode, action) for action in allowed)

    grid = Grid(np.linspace(18.5, 22.5, 1601), np.linspace(18.5, 22, 351))
    found = advantages_eur(grid, moves, None, task, 0.0, 1)[0]
    errors = [
        cost(0, *state, was_on, False) - cost(0, *state, was_on, True) - found[was_on, i, j]
        for was_on in (0, 1)
        for i in range(620, 1000, 45)
        for j in range(110, 200, 20)
        for state in [(grid.indoor_c[i], grid.memory_c[j])]
    ]
    # The true cost jumps where a reading just meets an edge, and there a grid gives a blend.
    assert np.median(np.abs(errors)) < 1e-5
    assert np.mean(np.abs(errors)) < 0.05 * found[:, 620:1000, 110:200].std()
