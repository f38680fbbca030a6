"""Synthetic logs of varied homes under their unit's own control, as owners have them."""

from dataclasses import dataclass, replace

import numpy as np

from heatlab.twin.core.time import DAY_S, STEP_S, STEPS_PER_DAY, STEPS_PER_WEEK, step_times
from heatlab.twin.estimation.home_log import HomeLog
from heatlab.twin.feeds import habits
from heatlab.twin.feeds.series import generate
from heatlab.twin.home.heating import RESULTS, Heating
from heatlab.twin.home.sizing import heat_pump_w
from heatlab.twin.home.zones import AIR, EMITTERS, NODES, Zone
from heatlab.twin.plants.home import HomeTable

START_S = 1_738_540_800  # Monday 3 February 2025
_SETTLING_DAYS = 3


@dataclass(frozen=True)
class Household:
    """A home, and what its people do."""

    home: HomeTable
    seed: int
    setpoints_c: tuple = (20.3,)  # of each zone
    setback_k: float = 0  # from 23:00 to 5:00
    irregular: float = 0  # how much of the gains comes with the household's random load

    @property
    def heat_loss_w_k(self):
        return sum(zone.heat_loss_w_k for zone in self.home.zones.values())


def varied(seed):
    """Return a home of 90 to 350 W/K. A third have two or three zones, and a quarter no tank."""
    rng = np.random.default_rng([19, seed])

    def about(value, factor):
        return value * factor ** rng.uniform(-1, 1)

    loss_w_k, kind = about(177, 2), ("floor", "radiators")[seed % 2]
    shares = {"living": 1} if seed % 3 else {"living": 0.6, "bedroom": 0.4}
    if seed % 9 == 0:
        shares = {"living": 0.5, "bedroom": 0.3, "study": 0.2}
    zones, gain_w, outer = {}, about(400, 1.7), rng.choice([0, 0.3, 0.55, 0.8])
    for name, share in shares.items():
        w_k = share * loss_w_k
        capacity, to_air, from_water = (about(each * w_k / 200, 1.4) for each in EMITTERS[kind])
        evenings = {"start": "17:00", "end": "23:00", "internal_gain_w": 1.8 * share * gain_w}
        zones[name] = Zone(
            air_conductance_w_k=(1 - outer) * w_k,
            envelope_conductance_w_k=outer * w_k,
            mass_conductance_w_k=about(9 * w_k, 1.8),
            air_capacity_j_k=about(2.7e4 * w_k, 1.8),
            mass_capacity_j_k=about(1.8e5 * w_k, 2),
            solar_aperture_m2=about(0.028 * w_k, 1.8),
            solar_to_air=rng.uniform(0.4, 1),
            internal_gain_w=share * gain_w,
            schedule=[evenings] * (seed % 4 < 2),
            emitter=kind,
            emitter_capacity_j_k=capacity,
            emitter_conductance_w_k=to_air,
            water_conductance_w_k=from_water,
            neighbours_w_k={} if name == "living" else {"living": about(w_k, 1.5)},
            sensor_noise_k=rng.choice([0, 0.03, 0.05]),
            sensor_resolution_k=0.1,
        )
    pump = {
        "heat_w": heat_pump_w(zones.values()),
        "carnot_share": rng.uniform(0.37, 0.55),
        "min_share": rng.uniform(0.18, 0.35),
    }
    tank = {"litres": rng.choice([150, 200, 300]), "draw_kwh_day": about(5.8, 1.6)}
    tables = {"zones": {name: zone.model_dump() for name, zone in zones.items()}, "heat_pump": pump}
    home = HomeTable(**tables, tank=None if seed % 4 == 3 else tank)
    setpoints_c = rng.uniform(19.5, 21.5) - np.r_[0, rng.uniform(0, 2.5, len(shares) - 1)]
    return Household(home, seed, tuple(setpoints_c), 2 * (seed % 5 == 0), rng.choice([0, 0.5, 1]))


def logs_of(households, days=28, weathers=None):
    """Return a log of each, with every meter. A weather starts three days before it."""
    steps = (days + _SETTLING_DAYS) * STEPS_PER_DAY
    times_s = step_times(START_S - _SETTLING_DAYS * DAY_S, steps)
    weathers = weathers or [generate(times_s)] * len(households)
    logs = {}
    for count in {len(each.home.zones) for each in households}:
        alike = [n for n, each in enumerate(households) if len(each.home.zones) == count]
        made = _simulated([households[n] for n in alike], [weathers[n] for n in alike], times_s)
        logs |= dict(zip(alike, made, strict=True))
    return [logs[n].rows(slice(_SETTLING_DAYS * STEPS_PER_DAY, None)) for n in sorted(logs)]


def _simulated(households, weathers, times_s):
    homes, steps = [each.home for each in households], len(times_s)
    seeds = np.array([each.seed for each in households])
    heating = Heating([(h.zones, h.heat_pump, h.tank) for h in homes], 300 + 97 * seeds % 1700)
    days = np.unique(times_s // DAY_S).tolist()
    draws_kwh = np.array([home.tank.draw_kwh_day if home.tank else 0 for home in homes])
    loads_w = np.hstack([habits.load_w(1, day, seeds, 0 * draws_kwh + 3600) for day in days])
    given = np.full((steps, *heating.given.shape), np.nan)
    for n, name in enumerate(("outdoor_c", "ghi_w_m2")):
        given[..., n] = np.transpose([np.asarray(weather[name]) for weather in weathers])
    given[..., 2] = np.inf
    given[..., 3] = np.hstack([habits.draw_w(1, day, seeds, draws_kwh) for day in days]).T
    zones_given = np.full((steps, *heating.zones_given.shape), np.nan)
    noises_k = np.zeros(zones_given.shape[:3])
    slots, hours = (times_s - START_S) // STEP_S % STEPS_PER_WEEK, times_s % DAY_S // 3600
    for h, each in enumerate(households):
        busy = 1 + each.irregular * (loads_w[h] / loads_w[h].mean() - 1)
        for z, zone in enumerate(each.home.zones.values()):
            zones_given[:, h, z, 0] = zone.weekly_gain_w()[slots] * busy
            zones_given[:, h, z, 2] = each.setpoints_c[z] - each.setback_k * ((hours + 1) % 24 < 6)
            rng = np.random.default_rng([each.seed, z])
            noises_k[:, h, z] = rng.normal(0, zone.sensor_noise_k, steps)
    zones_given[..., 3] = 24
    results, tops_c = np.empty((steps, *heating.results.shape)), np.empty((steps, len(homes)))
    to_tank = np.empty_like(tops_c)
    for step in range(steps):
        zones_given[step, ..., 4] = (heating.nodes_c[:, AIR::NODES] + noises_k[step]).round(1)
        heating.given[:], heating.zones_given[:] = given[step], zones_given[step]
        tops_c[step] = heating.layers_c[:, -1]
        heating.step()
        results[step], to_tank[step] = heating.results, heating.homes["to_tank"]
    for h, home in enumerate(homes):
        flows = dict(zip(RESULTS, results[:, h].T.copy(), strict=True))
        tank = {"tank_c": tops_c[:, h].round(1), "hot_water": to_tank[:, h].copy()}
        yield HomeLog(
            start_s=int(times_s[0]),
            timezone="UTC",
            measured_c=zones_given[:, h, 0, 4].copy(),
            setpoint_c=zones_given[:, h, 0, 2].copy(),
            outdoor_c=given[:, h, 0].round(1),
            ghi_w_m2=given[:, h, 1].copy(),
            supply_c=flows["supply_c"].round(1),
            load_w=loads_w[h],
            **{name: flows[name] for name in ("power_w", "heat_w", "backup_w")},
            **(tank | {"tank_heat_w": flows["tank_heat_w"]} if home.tank else {}),
        )


def without_heat_meter(log):
    return replace(log, heat_w=None, tank_heat_w=None)


def as_exported(log):
    """Return a log as a maker exports it: temperatures by the hour, and energy by the day."""

    def daily(values):
        return None if values is None else values.reshape(-1, STEPS_PER_DAY).mean(1).repeat(24)

    hours = len(log) // 12
    return HomeLog(
        start_s=log.start_s,
        step_s=3600,
        timezone=log.timezone,
        measured_c=log.measured_c[::12],
        setpoint_c=log.setpoint_c[::12],
        outdoor_c=log.outdoor_c.reshape(hours, -1).mean(1),
        ghi_w_m2=log.ghi_w_m2.reshape(hours, -1).mean(1),
        tank_c=None if log.tank_c is None else log.tank_c[::12],
        hot_water=None
        if log.hot_water is None
        else daily(log.hot_water * log.power_w) / daily(log.power_w).clip(1e-9),
        **{name: daily(getattr(log, name)) for name in ("power_w", "heat_w", "tank_heat_w")},
        spans=dict.fromkeys(("power_w", "heat_w", "tank_heat_w"), np.arange(hours) // 24),
    )


def seasonal_cop(log):
    """Return the COP of space heating."""
    to_zones = 1 if log.hot_water is None else 1 - log.hot_water
    return log.heat_w.sum() / (log.power_w * to_zones).sum()
