"""A scenario's rollout behind Gymnasium's interfaces, for a room or a home, arrays, or a fleet."""

import math
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field

from heatlab.controllers.registry import checked_request
from heatlab.scenarios.gym.fleet import FleetFeatures, fleet_request
from heatlab.scenarios.gym.policy import Features, Vector, asked, named
from heatlab.scenarios.run.inputs import Inputs, outlook_at
from heatlab.scenarios.run.rollout import Episode, Rollout, each_step, given_steps
from heatlab.scenarios.schema.files import Named, find, in_plain_types, load_scenario
from heatlab.twin.core.errors import HeatlabError, InputError, require
from heatlab.twin.core.layout import REQUESTED, Signals
from heatlab.twin.core.settings import Settings, parse
from heatlab.twin.core.time import (
    QUARTER_S,
    STEP_H,
    STEP_S,
    STEPS_PER_DAY,
    Span,
    iso,
    quarter_of_day,
)
from heatlab.twin.records.quality import OK

if TYPE_CHECKING or find_spec("gymnasium"):
    import gymnasium

    _Env = gymnasium.Env[Vector, Any]
    from gymnasium.vector import VectorEnv as _VectorEnv
else:  # it is an extra, and `make_env` says so
    _Env = _VectorEnv = object

MOST_ENVS = 100_000
_NO_EPISODE = "no episode is running: call reset()"
Options = Mapping[str, Any] | None


def make_env(
    scenario: Named = "demo",
    overrides: Mapping[str, Any] | None = None,
    *,
    num_envs: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> "Env | VectorEnv | FleetEnv":
    """Return a Gymnasium environment over a scenario's room or home, weather, prices and guard.

    Parameters
    ----------
    scenario
        A scenario file, the name of a bundled one, or a dict of keys. Its controllers take no part.
    overrides
        Dotted keys to set, as in ``{"comfort.high_c": 22}``.
    num_envs
        If given, a vector environment of this many rooms or homes, which step as arrays.
    options
        The default of ``reset(options=...)``. ``start`` is a moment within the scenario's span, or
        "random", and ``days`` is an episode's length. In a fleet, ``over_limit_eur_kwh`` is what
        energy over the limit takes from the reward; the default is 1.

    Returns
    -------
    gymnasium.Env or gymnasium.vector.VectorEnv
        By default an episode is the scenario's span, in steps of 5 minutes. In a room, action 1
        asks for heat, and 0 does not. A home takes a value from -1 to 1 for each of
        `action_names`, and then for each a number that is above 0 if it is asked for. The reward
        is minus the step's objective [EUR]. `feature_names` names the observation, and ``info`` is
        the step's row of ``steps.csv``. In a ``[fleet]``, observation and action have a row for
        each home, and reward and ``info`` are those of the whole fleet.

    Raises
    ------
    InputError
        If the scenario is wrong, or has faults.
    HeatlabError
        If the extra ``gym`` is not installed.

    Examples
    --------
    >>> import heatlab
    >>> env = heatlab.make_env("demo", {"days": 1})
    >>> features, _ = env.reset(seed=1)
    >>> features.shape
    (126,)
    >>> features, reward, _, truncated, row = env.step(1)
    >>> row["applied"], row["power_w"], reward == -row["objective_eur"]
    (1, 2000.0, True)
    """
    require("gymnasium", extra="gym", purpose="The environment")
    loaded = load_scenario(find(scenario), overrides)
    if loaded.faults:
        raise InputError("faults: the environment injects none; try a trained policy in a run")
    # The agent takes the place of the controllers, whose files may not even exist yet.
    inputs = Inputs.load(loaded.model_copy(update={"controller": {}}))
    if loaded.fleet and num_envs is not None:
        raise InputError(
            "num_envs: a [fleet] is one environment; for several, call gymnasium.make_vec "
            'with vectorization_mode="sync"'
        )
    if loaded.fleet:
        return FleetEnv(inputs, options)
    return Env(inputs, options) if num_envs is None else VectorEnv(inputs, options, num_envs)


class _Options(Settings):
    start: Any = None
    days: float | None = Field(default=None, ge=1 / STEPS_PER_DAY)
    over_limit_eur_kwh: float = Field(default=1, ge=0, le=1e6)

    @classmethod
    def of(cls, options: Options) -> Self:
        if not isinstance(options, Mapping | None):
            raise InputError("options: should be a dict with any of start, days")
        return parse(cls, in_plain_types(options or {}), table="options")

    def span(self, whole: Span, random: np.random.Generator) -> tuple[int, int]:
        """Return an episode's first step within the scenario's span, and how many steps it has."""
        first, steps = 0, self.days and round(self.days * STEPS_PER_DAY)
        if self.start == "random":
            if not steps:
                raise InputError('options.days: a "random" start needs the length of an episode')
            first = int(random.integers(max(whole.steps - steps, 0) + 1))
        elif self.start is not None:
            moment = self.start.isoformat() if isinstance(self.start, pd.Timestamp) else self.start
            keys = {"timezone": whole.timezone, "start": moment}
            first = (parse(Span, keys, table="options").start_s - whole.start_s) // STEP_S
        if not 0 <= first <= whole.steps - (steps or 1):
            raise InputError(
                f"options: an episode must lie within the scenario's span, from "
                f"{iso(whole.start_s)} to {iso(whole.end_s)}; for more, set its start and days"
            )
        return first, steps or whole.steps - first


def _checked_seed(seed: int | None, default: int | None) -> int | None:
    """Return the seed that a reset was given, or else the default."""
    if seed is None:
        return default
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError("seed: should be one whole number, from 0 and below 2**63")
    return int(seed)


class _Episodes:
    """What both kinds of environment do. With a number of `homes`, its signals are arrays."""

    def __init__(self, inputs: Inputs, options: Options, homes: int | None) -> None:
        whole = self._whole = inputs.scenario
        self._inputs, self._homes, self._defaults = inputs, homes, dict(options or {})
        _Options.of(options).span(whole, np.random.default_rng(0))  # a fault shows at once
        given = given_steps(inputs, whole.steps + 1)  # the last one is for the last observation
        given |= {"quarter": quarter_of_day(given["wall_s"])}
        self._given: list[Signals] = [step | {"quality": OK} for step in each_step(given)]
        self.layout, self.plate = whole.layout(), whole.briefing().home
        self._columns = ("time_s", *self.layout.names)
        self._cells = itemgetter(*self._columns)
        self._readings = [(signal.name, signal.over_step) for signal in self.layout.readings]
        self._unasked = dict.fromkeys((*self.layout.decided, *self.layout.requests({})), math.nan)
        self.bounds = Features(self.plate, whole.timezone).bounds(self.layout)
        self._rollout: Rollout | None = None
        self._has_begun, self.is_over = False, True

    def spaces(self) -> tuple[Any, Any]:
        """Return the observation space and the action space of one room or home."""
        least, most = np.array([*self.bounds.values()], np.float32).T
        seen = gymnasium.spaces.Box(least, most, dtype=np.float32)
        if self.plate is None:
            return seen, gymnasium.spaces.Discrete(2)
        return seen, gymnasium.spaces.Box(-1, 1, (2 * len(self.plate.actions),), np.float32)

    def seed_for(self, seed: int | None) -> int | None:
        """Return the seed of a reset. The first episode has the scenario's by default."""
        return _checked_seed(seed, None if self._has_begun else self._whole.seed)

    def begin(
        self, seed: int | None, random: np.random.Generator, options: Options
    ) -> tuple[Vector, Signals]:
        """Start an episode, and return its first observation and when that is."""
        _Options.of(options)
        seed = int(random.integers(2**63)) if seed is None else seed
        first, steps = _Options.of(self._defaults | dict(options or {})).span(self._whole, random)
        given = self._given[first] | {"replans": True}
        scenario = self._whole.part(given["time_s"], steps).with_other_luck(seed)
        self.close()
        self._inputs = replace(self._inputs, scenario=scenario)
        self._rollout = rollout = Rollout.of(scenario, homes=self._homes)
        self._features = Features(self.plate, scenario.timezone)
        self._step, self._end, self._has_begun, self.is_over = first, first + steps, True, False
        nothing = dict.fromkeys(self.layout.names, math.nan) | {"applied": 0, "power_w": 0.0}
        return self._observe(rollout, given, nothing), {"time_s": given["time_s"]}

    @property
    def is_open(self) -> bool:
        """Whether it has been reset, and not closed since."""
        return self._rollout is not None

    def step(self, requests: Signals) -> tuple[Vector, Signals]:
        """Carry out checked requests, and return the next observation and the step's row."""
        assert self._rollout
        self._now |= self._unasked | requests if self.plate else requests
        signals = self._rollout.step(self._now)
        if signals["replans"]:  # after the request, as in a run
            self._features.look_ahead(
                outlook_at(self._inputs, signals["time_s"], signals.get("news"))
            )
        row = dict(zip(self._columns, self._cells(signals), strict=False))
        self._step += 1
        self.is_over = self._step == self._end
        return self._observe(self._rollout, self._given[self._step], row), row

    def close(self) -> None:
        """End the plant, which may be another process."""
        if self._rollout is not None:
            self._rollout.plant.close()
        self._rollout, self.is_over = None, True

    def _observe(self, rollout: Rollout, given: Signals, last_row: Signals) -> Vector:
        self._now = now = rollout.measure(given)
        now["was_on"], now["power_w"] = last_row["applied"], last_row["power_w"]
        if not self._readings:
            return self._features.of(now, {})
        readings = {name: (last_row if is_past else now)[name] for name, is_past in self._readings}
        return self._features.of(now, readings)


class Env(_Env):
    """One room or home, whose requests are an agent's actions. `make_env` describes it."""

    def __init__(self, inputs: Inputs, options: Options) -> None:
        self._episodes = episodes = _Episodes(inputs, options, None)
        self.observation_space, self.action_space = episodes.spaces()
        self.feature_names = tuple(episodes.bounds)
        self.action_names = tuple(episodes.plate.actions) if episodes.plate else ()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Start over. `seed` stands for the scenario's, which the first episode has by default."""
        seed = self._episodes.seed_for(seed)
        super().reset(seed=seed)
        return self._episodes.begin(seed, self.np_random, options)

    def step(self, action: Any) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """Let the guard decide on the request, and run the plant for 5 minutes."""
        episodes = self._episodes
        if episodes.is_over:
            raise HeatlabError(_NO_EPISODE)
        if episodes.plate is None:
            if action not in (0, 1):
                raise InputError(f"the action is 0 or 1, not {action!r}")
            features, row = episodes.step({"requested": int(action)})
        else:
            answer = named(action, episodes.plate)
            try:
                request = checked_request(answer, self.action_names)
            except ValueError as error:
                raise InputError(f"the action has {error}") from None
            features, row = episodes.step(episodes.layout.requests(request))
            # An empty cell is None, since Gymnasium compares infos, and NaN equals nothing.
            row = {name: value if value == value else None for name, value in row.items()}
            row["requested"] = int(row["requested"])
        row["applied"] = int(row["applied"])
        return features, -row["objective_eur"], False, episodes.is_over, row

    def close(self) -> None:
        """End the plant, which may be another process."""
        self._episodes.close()


class VectorEnv(_VectorEnv):
    """Rooms or homes that step as arrays. They share weather, prices and each episode's dates."""

    def __init__(self, inputs: Inputs, options: Options, num_envs: int) -> None:
        if not isinstance(num_envs, int | np.integer) or not 1 <= num_envs <= MOST_ENVS:
            raise InputError(f"num_envs: should be a whole number from 1 to {MOST_ENVS:,}")
        if inputs.scenario.simulator:
            raise InputError(
                "simulator: extra simulators do not step as arrays; call gymnasium.make_vec "
                'with vectorization_mode="sync"'
            )
        if inputs.scenario.foreign_plant:
            raise InputError(
                "plant: only heatlab's own steps as arrays; for another plant, call "
                'gymnasium.make_vec with vectorization_mode="sync"'
            )
        self.num_envs = int(num_envs)
        self._episodes = episodes = _Episodes(inputs, options, self.num_envs)
        self._options: Options = None
        self.metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}
        self.single_observation_space, self.single_action_space = spaces = episodes.spaces()
        self.observation_space, self.action_space = (
            gymnasium.vector.utils.batch_space(space, self.num_envs) for space in spaces
        )
        self.feature_names = tuple(episodes.bounds)
        self.action_names = tuple(episodes.plate.actions) if episodes.plate else ()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Start all of them over. The `options` also hold for the episodes that follow unasked."""
        seed = self._episodes.seed_for(seed)
        super().reset(seed=seed)
        features, info = self._episodes.begin(seed, self.np_random, options)
        self._options = options
        return features, self._infos(info)

    def step(self, actions: Any) -> tuple[Vector, Any, Any, Any, dict[str, Any]]:
        """Step all of them. After an episode's last step, ignore the actions and start over."""
        episodes, count = self._episodes, self.num_envs
        if not episodes.is_open:
            raise HeatlabError(_NO_EPISODE)
        if episodes.is_over:
            features, infos = self.reset(options=dict(self._options or {}))
            return features, np.zeros(count), np.zeros(count, bool), np.zeros(count, bool), infos
        features, row = episodes.step(self._requests(actions))
        infos, is_over = self._infos(row), np.full(count, episodes.is_over)
        return features, -infos["objective_eur"], np.zeros(count, bool), is_over, infos

    def close_extras(self, **kwargs: Any) -> None:
        self._episodes.close()

    def _requests(self, actions: Any) -> Signals:
        if plate := self._episodes.plate:
            values = asked(actions, plate, (self.num_envs,))
            is_asked = ~np.isnan([*values.values()]).all(axis=0)
            return {REQUESTED + name: each for name, each in values.items()} | {
                "requested": is_asked
            }
        on = np.asarray(actions)
        if on.shape != (self.num_envs,) or not ((on == 0) | (on == 1)).all():
            raise InputError(f"the actions are {self.num_envs} numbers, each 0 or 1")
        return {"requested": on == 1}

    def _infos(self, row: Signals) -> dict[str, Any]:
        """Return a row as arrays, each with the mask by which Gymnasium tells who has it."""
        infos = {name: np.full(self.num_envs, value) for name, value in row.items()}
        infos |= {name: infos[name].astype(int) for name in ("requested", "applied") if name in row}
        return infos | dict.fromkeys([f"_{name}" for name in row], np.ones(self.num_envs, bool))


class FleetEnv(_Env):
    """A fleet whose coordinator is an agent. `make_env` describes it."""

    def __init__(self, inputs: Inputs, options: Options) -> None:
        whole = inputs.scenario
        self._inputs, self._defaults, self._briefing = inputs, dict(options or {}), whole.briefing()
        _Options.of(options).span(whole, np.random.default_rng(0))  # a fault shows at once
        assert self._briefing.fleet is not None
        homes, bounds = (
            self._briefing.fleet.homes,
            FleetFeatures(self._briefing).bounds(whole.layout()),
        )
        self.feature_names, self.action_names = tuple(bounds), tuple(self._briefing.fleet.actions)
        least, most = (np.tile(edge, (homes, 1)) for edge in np.array([*bounds.values()], "f4").T)
        self.observation_space = gymnasium.spaces.Box(least, most, dtype=np.float32)
        self.action_space = gymnasium.spaces.MultiBinary(homes)
        if whole.home:
            self.action_space = gymnasium.spaces.Box(
                -1, 1, (homes, 2 * len(self.action_names)), np.float32
            )
        self._homes = homes
        self._episode: Episode | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Start over. `seed` stands for the scenario's, but the buildings stay the same."""
        whole = self._inputs.scenario
        seed = _checked_seed(seed, None if self._episode else whole.seed)
        super().reset(seed=seed)
        _Options.of(options)
        chosen = _Options.of(self._defaults | dict(options or {}))
        seed = int(self.np_random.integers(2**63)) if seed is None else seed
        first, steps = chosen.span(whole, self.np_random)
        scenario = whole.part(whole.start_s + first * STEP_S, steps).with_other_luck(seed)
        inputs = replace(self._inputs, scenario=scenario)
        assert inputs.feeder is not None
        self._episode, self._tally = Episode(inputs), scenario.new_tally(inputs.feeder)
        self._features, self._rate_eur_kwh = (
            FleetFeatures(self._briefing),
            chosen.over_limit_eur_kwh,
        )
        self._over_w: list[float] = []  # in each step of the quarter-hour so far
        return self._features.of(self._episode.observe()), {"time_s": scenario.start_s}

    def step(self, action: Any) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """Let each home's guard decide on its request, and run the fleet for 5 minutes."""
        if (episode := self._episode) is None or not episode.steps_left:
            raise HeatlabError(_NO_EPISODE)
        names = self.action_names if self._briefing.home else None
        try:
            request = checked_request(fleet_request(action, self._briefing), names, self._homes)
        except ValueError as error:
            raise InputError(f"the action has {error}") from None
        outlook, signals = episode.outlook(), episode.step(request)
        if outlook:
            self._features.look_ahead(outlook)
        time_s, totals = signals["time_s"], self._tally.add(signals["time_s"], signals)
        self._over_w.append(totals["grid_w" if names else "power_w"] - totals["limit_w"])
        over_kwh = 0.0
        if (time_s + STEP_S) % QUARTER_S == 0 or not episode.steps_left:
            over_w, self._over_w = sum(self._over_w), []
            over_kwh = 0.0 if math.isnan(over_w) else max(over_w, 0.0) * STEP_H / 1e3
        # An empty cell is None, since Gymnasium compares infos, and NaN equals nothing.
        row = {n: totals[n] if totals[n] == totals[n] else None for n in episode.layout.names}
        row |= {"time_s": time_s, "over_limit_kwh": over_kwh}
        reward = -totals["objective_eur"] - self._rate_eur_kwh * over_kwh
        return self._features.of(episode.observe()), reward, False, not episode.steps_left, row
