"""The folder of a live lab on hardware, with rows from a simulated room and synthetic data."""

import numpy as np
import pandas as pd
import tomli_w

from heatlab.scenarios.schema.live import Trial
from heatlab.twin.core.time import Span, iso, step_times
from heatlab.twin.feeds.series import generate
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.tariff import energy_cost_eur
from heatlab.twin.plants.native import EtpRoom
from heatlab.twin.plants.room import Room
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.steps import COLUMNS

START_S = 1_733_011_200  # 1 December 2024, 00:00 UTC
NAME = "mabrl"
ROOM = Room(air_conductance_w_k=140.0, mass_capacity_j_k=1.6e7, heat_w=7000.0)
COMFORT = Comfort()


def simulated(quality, room=ROOM, comfort=COMFORT, start_s=START_S):
    """Return a row for each `quality`. Its controller asks for the cheapest hours of the night."""
    times_s = step_times(start_s, len(quality))
    rows = pd.DataFrame(generate(times_s)).assign(
        time=pd.to_datetime(times_s, unit="s", utc=True),
        indoor_c=np.nan,
        low_c=float(comfort.low_c),
        high_c=float(comfort.high_c),
        quality=quality,
        requested=np.isin(times_s // 3600 % 24, (2, 3, 12)).astype(int),
    )
    plant, rule, mode, record = EtpRoom(room, Span()), comfort.rule(), 0, []
    heat_w = -room.heat_w if comfort.cooling else room.heat_w
    for time_s, row in zip(times_s.tolist(), rows.itertuples(), strict=True):
        measured_c, followed = plant.measured_c(time_s), row.requested and row.quality == "ok"
        on, mode = rule.step(mode, bool(followed), measured_c, row.low_c, row.high_c)
        plant.advance(time_s, row.outdoor_c, row.ghi_w_m2, on * heat_w)
        record.append((measured_c, int(on)))
    rows[["measured_c", "applied"]] = pd.DataFrame(record)
    rows["power_w"] = rows["applied"] * room.power_w(rows["outdoor_c"], comfort.cooling)
    cost_eur = energy_cost_eur(rows["power_w"], rows["price_eur_mwh"])
    return rows.assign(cost_eur=cost_eur, objective_eur=cost_eur)[list(COLUMNS)]


def days_of(**days):
    """Return the `quality` of some days in a row, such as `shadow=2, ok=3`."""
    return np.repeat(list(days), [round(288 * count) for count in days.values()])


def trial_days(keys):
    """Return the `quality` of a lab that keeps to the schedule of this `[live.trial]`."""
    blocks = Trial(**keys).blocks(1, "UTC")
    return np.repeat(["ok" if b.learner else "baseline" for b in blocks], 288 * keys["block_days"])


def stored_lab(path, rows, scenario=None, **summary):
    """Write rows as a lab's folder."""
    folder = RunFolder.create(path)
    own = {"title": "The lab", "timezone": "UTC", "controllers": [NAME], "live": {}}
    folder.scenario_path.write_text(tomli_w.dumps(own | (scenario or {})), encoding="utf-8")
    folder.write_summary(
        {"run_id": "lab-1", "status": "running", "start": iso(START_S), "steps_planned": 316_800}
        | {"synthetic": False, "versions": {}, "inputs": {}, "live": {"emulated": False}}
        | {"controllers": {NAME: {"type": NAME}}}
        | summary
    )
    folder.steps_path(NAME).parent.mkdir()
    rows.to_csv(folder.steps_path(NAME), index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
    folder.replans_path(NAME).touch()
    return folder
