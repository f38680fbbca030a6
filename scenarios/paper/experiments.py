"""The paper's five experiments on a run: their findings, and the data that shows them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from heatlab.controllers.base import PolicyMap
from heatlab.controllers.mabrl import Learner
from heatlab.scenarios.paper.claims import (
    NO_DATA,
    NOT_REPRODUCED,
    REPRODUCED,
    UNDECIDED,
    Claim,
    Effect,
    Finding,
    LacksDataError,
    percent,
    tally,
)
from heatlab.scenarios.paper.evidence import Day, Evidence, Situation, joined
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.run.scores import savings_share, started
from heatlab.scenarios.words import UNDEFINED, euros, number
from heatlab.twin.core.arrays import Bools
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import (
    STEPS_BETWEEN_REPLANS,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    is_replan_time,
)
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files

_CLAIMS = {
    "Cost": (
        "After about 20 days, the cost is within 90% of the optimum.",
        "MABRL is slightly ahead of BRL.",
    ),
    "Forecasts": (
        "With more data, the policy depends on the forecast.",
        "It preheats less when it is cold.",
    ),
    "Shaping": ("Shaping closes the gaps in the policy.",),
    "Virtual tuples": (
        "Virtual tuples raise a 2-day policy's overlap with a 20-day one from 90% to 94%.",
    ),
    "Profiles": ("Heating starts as cheap periods begin.",),
}
_KINDS = ("thermostat", "brl-paper", "mabrl-paper", "optimum")
_LEARNING_DAYS = 20
_JUDGED_DAYS = 5  # at least; over fewer, the heat stored at either end decides
_CLAIMED_SHARE = 0.9
_COST_NOTE = (
    "The paper does not define “within 90%”. Here each learner must make 90% of the saving that "
    "the optimum makes on the thermostat. The ratio of the bills decides nothing: on mild prices "
    "a thermostat passes it, and on wild ones the optimum pays about nothing. Both learners "
    "explore at the same moments, so their curves part only where their policies do."
)
_FEW_DAYS, _MORE_DAYS, _MOST_DAYS = 2, 8, 16
_PERCENTILES = (10, 50, 90)  # trees cannot tell apart forecasts beyond the weather they have seen
_MANY_DAYS = 20  # of the policy that virtual tuples should come close to
_TITLES = ("2 days", "2 days and virtual tuples", "20 days")
_AFTER_DAYS = (12, 16)  # of the profiles
_CHEAPEST_SHARE = 1 / 3
_LEGEND = (
    "In orange, the policy starts a heater that is off. The maps are those of the test day on "
    "which the policy from the most data heats most."
)


class Bills(NamedTuple):
    """Each controller's bill on each day."""

    daily_eur: pd.DataFrame


class Map(NamedTuple):
    """A policy that no room followed."""

    title: str
    policy: PolicyMap


class Profile(NamedTuple):
    """A day of the learner's rows, with the plans that were in force."""

    after_days: int
    rows: pd.DataFrame
    policy: PolicyMap


class Outcome(NamedTuple):
    """An experiment's findings, in the order of its claims, and what shows them."""

    findings: Sequence[Finding]
    notes: Sequence[str]
    shown: Sequence[Bills | Map | Profile]


@dataclass(frozen=True)
class Redone:
    """What a run says of the claims."""

    evidence: Evidence
    claims: list[Claim]
    outcomes: dict[tuple[int, str], Outcome]  # by number and name, of those that had their data

    def record(self) -> None:
        """Put the verdicts at the top of the summary, once the run has stopped writing it."""
        run = self.evidence.run
        if run.summary["status"] != "running" and "paper" not in run.summary:
            run.folder.write_summary({"paper": tally(self.claims)} | run.summary)


def redo(run: RunView) -> Redone:
    """Do the experiments. That takes some hundred plans, so do it once for a run."""
    evidence, claims, outcomes = Evidence(run), [], {}
    experiments = _cost, _forecasts, _shaping, _virtual_tuples, _profiles
    for order, (name, experiment) in enumerate(zip(_CLAIMS, experiments, strict=True), 1):
        try:
            with threadpool_limits(1):  # as in the run, so that its plans come out the same
                outcomes[order, name] = experiment(evidence)
            findings = outcomes[order, name].findings
        except (LacksDataError, InputError) as lack:
            findings = [Finding(UNDEFINED, f"{NO_DATA}: {lack}")] * len(_CLAIMS[name])
        for claim, finding in zip(_CLAIMS[name], findings, strict=True):
            claims.append(Claim(name, claim, finding.here, finding.verdict))
    return Redone(evidence, claims, outcomes)


# Experiment 1: the cost of BRL and MABRL, between the thermostat's and the optimum's.


def _cost(evidence: Evidence) -> Outcome:
    """Compare the four controllers' bills."""
    names = {kind: evidence.name(kind) for kind in _KINDS}
    evidence.need_days(_LEARNING_DAYS + _JUDGED_DAYS)
    if not evidence.run.gives_savings:
        raise LacksDataError("it needs savings, and the twin is not fit for what-ifs")
    days = int(evidence.run.days)
    steps = {kind: evidence.run.steps[name][: days * STEPS_PER_DAY] for kind, name in names.items()}
    daily_eur = pd.DataFrame(
        {kind: rows["cost_eur"].to_numpy().reshape(days, -1).sum(1) for kind, rows in steps.items()}
    )
    return Outcome(
        [near_the_optimum(daily_eur), mabrl_ahead(daily_eur)],
        [_COST_NOTE],
        [Bills(daily_eur.rename(columns=names))],
    )


def near_the_optimum(daily_eur: pd.DataFrame) -> Finding:
    """Judge by each learner's savings share, over the days after the twentieth."""
    # The paper knows no objective but the bill.
    thermostat, brl, mabrl, optimum = daily_eur[_LEARNING_DAYS:].sum()[list(_KINDS)]
    bills = (
        f"Over days {_LEARNING_DAYS + 1} to {len(daily_eur)}, the thermostat pays "
        f"{euros(thermostat)}, BRL {euros(brl)}, MABRL {euros(mabrl)} and the optimum "
        f"{euros(optimum)}."
    )
    brl_share, mabrl_share = (savings_share(thermostat, eur, optimum) for eur in (brl, mabrl))
    if brl_share is None or mabrl_share is None:
        return Finding(bills, f"{UNDECIDED}: even the optimum saves next to nothing")
    verdict = NOT_REPRODUCED
    if min(brl_share, mabrl_share) >= _CLAIMED_SHARE:
        verdict = REPRODUCED
    elif max(brl_share, mabrl_share) >= _CLAIMED_SHARE:
        verdict += f" by {'BRL' if brl_share < mabrl_share else 'MABRL'}"
    here = (
        f"{bills} BRL makes {percent(brl_share)} of the optimum's saving, and MABRL "
        f"{percent(mabrl_share)}."
    )
    if min(thermostat, brl, mabrl, optimum) > 0:
        here += (
            f" The optimum's bill is {percent(optimum / brl)} of BRL's, {percent(optimum / mabrl)} "
            f"of MABRL's and {percent(optimum / thermostat)} of the thermostat's."
        )
    return Finding(here, verdict)


def mabrl_ahead(daily_eur: pd.DataFrame) -> Finding:
    """Compare the two learners' bills, day by day."""
    lead = Effect.of((daily_eur["brl-paper"] - daily_eur["mabrl-paper"]).tolist())
    return Finding(
        f"MABRL pays {euros(daily_eur['mabrl-paper'].sum())} and BRL "
        f"{euros(daily_eur['brl-paper'].sum())}: a lead of {lead.spelled('cents a day')}.",
        lead.verdict(),
    )


# Experiment 2: how the policy depends on the outdoor forecast, as the data grows.


def _forecasts(evidence: Evidence) -> Outcome:
    """Compare the unshaped policies for a cold and a mild forecast."""
    evidence.need_days(_MOST_DAYS)
    few, many = (
        [_cold_and_mild(evidence, data_days, day) for day in evidence.test_days]
        for data_days in (_FEW_DAYS, _MOST_DAYS)
    )
    shown = [
        Map(f"{data_days} days, {_outdoors(policy)}", evidence.map_of(policy))
        for data_days in (_FEW_DAYS, _MORE_DAYS, _MOST_DAYS)
        for policy in _for_forecasts(evidence, data_days, _shown_day(evidence))
    ]
    method = (
        "Policies from the first 2, 8 and 16 days, unshaped and without virtual tuples. The "
        "forecast is shifted so that its mean is a cold, a middling and a mild temperature of "
        "those 16 days. Two seeds of the trees differ on one forecast too, so only the difference "
        "beyond that counts."
    )
    return Outcome([depends(few, many), less_when_cold(many)], [method, _LEGEND], shown)


def _for_forecasts(evidence: Evidence, data_days: int, day: Day) -> list[Situation]:
    """Return the policies for a cold, a middling and a mild forecast."""
    seen_c = evidence.learner.steps["outdoor_c"][: _MOST_DAYS * STEPS_PER_DAY]
    means_c = np.percentile(seen_c, _PERCENTILES).tolist()
    return [Situation(data_days=data_days, day=day, mean_outdoor_c=mean_c) for mean_c in means_c]


def _shown_day(evidence: Evidence) -> Day:
    """Return the test day to draw."""
    return _busiest(evidence.test_days, lambda day: _cold_and_mild(evidence, _MOST_DAYS, day))


def _outdoors(policy: Situation) -> str:
    """Name a policy's forecast."""
    return f"{number(policy.mean_outdoor_c, 0, ' °C')} outdoors"


def depends(few: list[Bools], many: list[Bools]) -> Finding:
    """Judge by each test day's maps, indexed by forecast (cold, mild) and seed."""
    before, after = (np.array([_beyond_noise(on) for on in days]) for days in (few, many))
    growth = Effect.of((after - before).tolist())
    return Finding(
        f"Beyond noise, a cold and a mild forecast change {percent(before.mean())} of the map "
        f"after {_FEW_DAYS} days and {percent(after.mean())} after {_MOST_DAYS}: "
        f"a rise of {growth.spelled()}.",
        growth.verdict(),
    )


def less_when_cold(many: list[Bools]) -> Finding:
    """Judge by the share of each map in which the policy heats."""
    cold, mild = np.array([on.reshape(2, -1).mean(axis=1) for on in many]).T
    less = Effect.of((mild - cold).tolist())
    return Finding(
        f"After {_MOST_DAYS} days it heats in {percent(cold.mean())} of the map when cold and "
        f"{percent(mild.mean())} when mild: less by {less.spelled()}.",
        less.verdict() if cold.any() or mild.any() else f"{UNDECIDED}: it never preheats",
    )


def _cold_and_mild(evidence: Evidence, data_days: int, day: Day) -> Bools:
    cold, _, mild = _for_forecasts(evidence, data_days, day)
    seeds = ([policy, replace(policy, other_seed=True)] for policy in (cold, mild))
    return np.array([[evidence.map_of(policy).on for policy in pair] for pair in seeds])


def _beyond_noise(on: Bools) -> float:
    """Return how much more two seeds differ if their forecasts differ too."""
    return _overlap(on[:, 0], on[:, 1]) - _overlap(on[:, 0], on[::-1, 1])


# Experiment 3: the 16-day policies before and after shaping.


def _shaping(evidence: Evidence) -> Outcome:
    """Shape the three policies that the forecasts' experiment draws last."""
    evidence.need_days(_MOST_DAYS)
    raw = _for_forecasts(evidence, _MOST_DAYS, _shown_day(evidence))
    shaped = [replace(policy, shaping=True) for policy in raw]
    before, after = (np.vstack([evidence.map_of(p).on for p in row]) for row in (raw, shaped))
    shown = [
        Map(f"{when}, {_outdoors(policy)}", evidence.map_of(policy))
        for when, row in (("Before", raw), ("After", shaped))
        for policy in row
    ]
    method = (
        "A gap is a range of temperatures at which the policy waits, although it would heat a "
        "warmer room. A shaped policy has none by construction, so what it keeps of the heating "
        "matters too."
    )
    return Outcome([gaps_close(before, after)], [method, _LEGEND], shown)


def gaps_close(before: Bools, after: Bools) -> Finding:
    """Judge by the gaps, and by whether any heating is left."""
    verdict = REPRODUCED
    if not _gaps(before):
        verdict = f"{UNDECIDED}: there were no gaps to close"
    elif _gaps(after):
        verdict = f"{NOT_REPRODUCED}: gaps remain"
    elif not after.any():
        verdict = f"{NOT_REPRODUCED}: shaping erases all heating"
    return Finding(
        f"In three maps the gaps go from {_gaps(before)} to {_gaps(after)}, and the heating from "
        f"{percent(before.mean())} of the map to {percent(after.mean())}.",
        verdict,
    )


# Experiment 4: whether virtual tuples bring a 2-day policy closer to a 20-day one.


def _virtual_tuples(evidence: Evidence) -> Outcome:
    """Compare the shaped policies of each test day."""
    evidence.need_days(_MANY_DAYS)
    maps = {
        day: [evidence.map_of(policy) for policy in _for_overlap(day)] for day in evidence.test_days
    }
    few, helped, many = ([day[column].on for day in maps.values()] for column in range(3))
    drawn = maps[_busiest(evidence.test_days, lambda day: maps[day][-1].on)]
    idle = np.mean([_overlap(on, np.zeros_like(on)) for on in many])
    method = (
        "Shaped policies from the first 2 days, from those and up to as many virtual tuples, and "
        "from the first 20 days. Overlap is the share of the map on which two agree. It comes "
        f"cheaply: a policy that never heats overlaps the 20-day one by {percent(float(idle))}."
    )
    shown = [Map(title, policy) for title, policy in zip(_TITLES, drawn, strict=True)]
    return Outcome([overlap_rises(few, helped, many)], [method, _LEGEND], shown)


def overlap_rises(few: list[Bools], helped: list[Bools], many: list[Bools]) -> Finding:
    """Judge by whether the overlap rises at all."""
    before, after = (np.array(list(map(_overlap, days, many))) for days in (few, helped))
    rise = Effect.of((after - before).tolist())
    return Finding(
        f"The overlap goes from {percent(before.mean())} to {percent(after.mean())}: "
        f"a rise of {rise.spelled()}.",
        rise.verdict(),
    )


def _for_overlap(day: Day) -> list[Situation]:
    sizes = (_FEW_DAYS, 0), (_FEW_DAYS, _FEW_DAYS * STEPS_PER_DAY), (_MANY_DAYS, 0)
    return [Situation(data_days=d, day=day, virtual_tuples=n, shaping=True) for d, n in sizes]


# Experiment 5: two days of MABRL at work, and whether it starts as cheap periods begin.


def _profiles(evidence: Evidence) -> Outcome:
    """Draw the days after the twelfth and the sixteenth, and count the starts of all from then."""
    evidence.need_days(_AFTER_DAYS[-1] + 2)
    method = (
        "MABRL's own days, from 05:00 on, with the plans that were in force: in orange they start "
        "a heater that is off. Other starts are the backup controller's or a coin's. A price is "
        "cheap if it is in the lowest third of the 24 hours around it."
    )
    shown = [_profile(evidence, days) for days in _AFTER_DAYS]
    return Outcome([starts_when_cheap(evidence.learner.steps, _AFTER_DAYS[0])], [method], shown)


def cheap_beginnings(price_eur_mwh: pd.Series) -> Bools:
    """Tell which steps are in the first hour of a cheap period."""
    around = price_eur_mwh.rolling(STEPS_PER_DAY, center=True, min_periods=1)
    cheap = (price_eur_mwh <= around.quantile(_CHEAPEST_SHARE)) & (price_eur_mwh < around.max())
    all_the_hour_before = cheap.rolling(STEPS_PER_HOUR + 1).sum() > STEPS_PER_HOUR
    return (cheap & ~all_the_hour_before).to_numpy()


def starts_when_cheap(steps: pd.DataFrame, after_days: int) -> Finding:
    """Judge by each day's starts in those first hours, against as many starts at random times."""
    days = len(steps) // STEPS_PER_DAY
    starts, beginnings = (
        each[: days * STEPS_PER_DAY].reshape(days, -1)[after_days:]
        for each in (started(steps).to_numpy(), cheap_beginnings(steps["price_eur_mwh"]))
    )
    if not starts.any():
        raise LacksDataError(f"the heater never started after day {after_days}")
    if not beginnings.any():
        here = f"After day {after_days}, no cheap period begins."
        return Finding(here, f"{UNDECIDED}: the price does not vary")
    hits, by_chance = (starts & beginnings).sum(axis=1), starts.sum(1) * beginnings.mean(axis=1)
    excess = Effect.of(((hits - by_chance) / starts.sum(axis=1).mean()).tolist())
    return Finding(
        f"After day {after_days}, {percent(hits.sum() / starts.sum())} of the {starts.sum()} "
        f"starts come in the first hour of a cheap period, and by chance "
        f"{percent(by_chance.sum() / starts.sum())} would: more by {excess.spelled()}.",
        excess.verdict(),
    )


def plans_in_force(evidence: Evidence, day: Day) -> PolicyMap:
    """Return the plans of a day, by letting the learner live it again from a checkpoint."""
    past = evidence.learner
    saved = None
    for file in checkpoint_files(evidence.run.folder.checkpoints(past.name)):
        if (checkpoint := Checkpoint.read(file)).time_s > day[0]:
            break
        saved = checkpoint
    if saved is None or saved.controller is None:
        raise LacksDataError(f"it needs the checkpoints of {past.name}")
    learner, maps = Learner(past.briefing, past.settings), []
    learner.load_state(saved.controller)
    for seen in past.observations(evidence.step_of(saved.time_s), evidence.step_of(day[-1]) + 1):
        learner.act(seen)
        if is_replan_time(seen.time_s, evidence.run.timezone):
            learner.replan(past.outlook(seen.time_s))
            maps.append(learner.policy_map())
    return joined(maps[-len(day) :])


def _profile(evidence: Evidence, after_days: int) -> Profile:
    day = evidence.day_after(after_days)
    first, end = evidence.step_of(day[0]), evidence.step_of(day[-1]) + STEPS_BETWEEN_REPLANS
    return Profile(after_days, evidence.learner.steps[first:end], plans_in_force(evidence, day))


# Measuring policy maps.


def _overlap(one: Bools, other: Bools) -> float:
    """Return the share of cells in which two maps agree."""
    return float(np.mean(one == other))


def _gaps(on: Bools) -> int:
    """Count the stretches of off that lie below an on, in temperature."""
    return int((on[:, 1:] & ~on[:, :-1]).sum())


def _busiest(days: Sequence[Day], on: Callable[[Day], Bools]) -> Day:
    """Return the day with the most heating, as an empty map shows nothing."""
    return max(days, key=lambda day: float(on(day).mean()))
