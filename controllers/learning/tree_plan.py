"""From a batch to a plan, as published: virtual tuples, fitted Q-iteration on trees, shaping."""

import numpy as np

from heatlab.controllers.history import History
from heatlab.controllers.learning.batch import (
    INDOOR,
    OUTDOOR,
    SUN,
    WAS_ON,
    Batch,
    measured_batch,
    next_visits,
    quarters,
    running_power_w,
)
from heatlab.controllers.learning.elm import fit_ensemble
from heatlab.controllers.learning.plan import TreePlan
from heatlab.controllers.learning.settings import LearnerSettings
from heatlab.controllers.learning.shaping import memberships, shape
from heatlab.controllers.learning.trees import fitted_q
from heatlab.controllers.learning.virtual import SupportModel, virtual_batch
from heatlab.controllers.planning.task import has_seen_both_actions
from heatlab.controllers.protocol import Briefing, Outlook, PolicyMap
from heatlab.twin.arrays import Bools, Floats, Ints
from heatlab.twin.clock import STEP_S, STEPS_BETWEEN_REPLANS, STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.randomness import generator
from heatlab.twin.rules.objective import Objective, is_start, step_objective_eur

_TIE_EUR = 1e-9  # a smaller advantage is rounding, and no reason to heat


def elm_support(
    history: History, outlook: Outlook, briefing: Briefing, settings: LearnerSettings
) -> SupportModel | None:
    """Return the ELM ensemble of the history, or None if it is not wanted or has no data."""
    batch = measured_batch(history, outlook, briefing.rule.latch)
    if not settings.virtual_tuples or not len(batch):
        return None
    ensemble = fit_ensemble(
        np.column_stack([batch.states, batch.applied]),
        batch.next_states[:, INDOOR] - batch.states[:, INDOOR],
        generator(briefing.seed, "support model", outlook.time_s[0]),
        members=settings.elm_members,
        regularisation=settings.elm_regularisation,
    )
    return lambda states, applied: ensemble.predict(np.column_stack([states, applied]))


def tree_plan(
    history: History,
    outlook: Outlook,
    briefing: Briefing,
    settings: LearnerSettings,
    support: SupportModel | None,
) -> TreePlan | None:
    """Return a plan from now on, or None until the heater has been seen both off and on."""
    if not has_seen_both_actions(history):
        return None
    batch = measured_batch(history, outlook, briefing.rule.latch)
    if support is not None:
        batch += virtual_tuples(batch, outlook, briefing, settings, support)
    return batch_plan(batch, running_power_w(history), outlook, briefing, settings)


def virtual_tuples(
    measured: Batch,
    outlook: Outlook,
    briefing: Briefing,
    settings: LearnerSettings,
    support: SupportModel,
) -> Batch:
    """Return the virtual tuples of this replan."""
    return virtual_batch(
        measured,
        support,
        outlook,
        briefing.rule.latch,
        generator(briefing.seed, "virtual tuples", outlook.time_s[0]),
        wanted=settings.virtual_tuples,
        draws=settings.virtual_draws,
        radius=settings.virtual_radius,
    )


def batch_plan(
    batch: Batch, power_w: float, outlook: Outlook, briefing: Briefing, settings: LearnerSettings
) -> TreePlan:
    """Return the plan that fitted Q-iteration finds on a batch, shaped if the settings say so."""
    horizon = settings.horizon_hours * STEPS_PER_HOUR
    # One step more, since the next plan takes effect a step after it is made.
    forecast = outlook.first(min(max(horizon, STEPS_BETWEEN_REPLANS) + 1, STEPS_PER_DAY))

    def greedy(steps: Ints, indoor_c: Floats) -> Bools:
        """Tell where heating has the lower Q along the forecast: a row a previous action."""
        off_eur, on_eur = fitted_q(
            batch.states,
            batch.requested,
            coming_costs_eur(batch, outlook, power_w, briefing.objective),
            with_forecast(batch.next_states, forecast),
            _states_along(forecast, steps, indoor_c),
            generator(briefing.seed, "trees", outlook.time_s[0]),
            iterations=horizon,
            trees=settings.trees,
            min_split=settings.tree_min_split,
            fitting=settings.tree_fitting,
        )
        return (on_eur < off_eur - _TIE_EUR).reshape(2, -1)

    visits = next_visits(forecast)
    quarter_starts = visits[forecast.quarter]  # the state's clock stands still within a quarter
    indoor_c = PolicyMap.temperatures(forecast.low_c.min(), forecast.high_c.max())
    if settings.shaping:
        indoor_c = np.linspace(indoor_c[0], indoor_c[-1], settings.shaping_temperatures)
        states = batch.states[_can_choose(batch.states, forecast)]
        steps, sample_c = visits[quarters(states)], states[:, INDOOR]
        spacing = settings.shaping_minutes * 60 / STEP_S
        nodes = np.arange(0, len(forecast.time_s) - 1 + spacing, spacing)
        along = memberships(quarter_starts.astype(float), nodes)
        policies = greedy(steps, sample_c).astype(float)
        samples = steps.astype(float), sample_c
        levels = [along @ shape(*samples, policy, nodes, indoor_c) for policy in policies]
    else:
        steps, grid_c = np.meshgrid(quarter_starts, indoor_c, indexing="ij")
        levels = list(greedy(steps.ravel(), grid_c.ravel()).reshape(2, *steps.shape))
    return TreePlan(int(outlook.time_s[0]), indoor_c, np.array(levels, dtype=float))


def coming_costs_eur(
    batch: Batch, outlook: Outlook, power_w: float, objective: Objective
) -> Floats:
    """Return what each tuple would cost when its quarter of the day next comes."""
    at = next_visits(outlook)[quarters(batch.states)]
    return step_objective_eur(
        power_w * batch.applied,
        (outlook.price_eur_mwh + outlook.extra_eur_mwh)[at],
        is_start(batch.applied, batch.states[:, WAS_ON] > 0),
        batch.states[:, INDOOR],
        outlook.low_c[at],
        outlook.high_c[at],
        objective.start_cost_eur,
        objective.discomfort_cost_eur_kh,
    )


def with_forecast(states: Floats, forecast: Outlook) -> Floats:
    """Return the states with the forecast's weather, in the quarters that it covers."""
    covered = np.isin(quarters(states), forecast.quarter)
    at = next_visits(forecast)[quarters(states)[covered]]
    states = states.copy()
    states[covered, OUTDOOR], states[covered, SUN] = forecast.outdoor_c[at], forecast.ghi_w_m2[at]
    return states


def _can_choose(states: Floats, forecast: Outlook) -> Bools:
    """Tell which states are in the forecast's quarters, and within their band."""
    at, indoor_c = next_visits(forecast)[quarters(states)], states[:, INDOOR]
    in_band = (forecast.low_c[at] < indoor_c) & (indoor_c <= forecast.high_c[at])
    return in_band & np.isin(quarters(states), forecast.quarter)


def _states_along(forecast: Outlook, steps: Ints, indoor_c: Floats) -> Floats:
    """Return states at steps of the forecast: first all after off, then all after on."""
    weather = forecast.outdoor_c[steps], forecast.ghi_w_m2[steps]
    columns = (forecast.quarter[steps], indoor_c, *weather)
    return np.vstack([np.column_stack([*columns, np.full(len(steps), on)]) for on in (0.0, 1.0)])
