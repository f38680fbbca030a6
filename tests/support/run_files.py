"""The files of a run folder, read and edited as a user would, without heatlab's own readers."""

import json
import tomllib

import numpy as np
import pandas as pd


def _json_lines(path):
    return [json.loads(line) for line in path.read_text("utf-8").splitlines()]


def events(folder):
    """Return the events in a controller's folder."""
    path = folder / "events.jsonl"
    return _json_lines(path) if path.exists() else []


def add_event(folder, time_s, kind, message):
    """Add an event in a controller's folder."""
    time = f"{pd.Timestamp(time_s, unit='s'):%Y-%m-%dT%H:%M:%SZ}"
    with (folder / "events.jsonl").open("a", encoding="utf-8") as file:
        print(json.dumps({"time": time, "kind": kind, "message": message}), file=file)


def replans(folder):
    """Return the replans in a controller's folder."""
    return _json_lines(folder / "replans.jsonl")


def estimates(folder):
    """Return the follower's rows in a controller's folder."""
    return pd.read_csv(folder / "twin.csv", parse_dates=["time"])


def checkpoints(folder):
    """Return the checkpoints in a controller's folder, oldest first."""
    return sorted((folder / "checkpoints").glob("[0-9]*Z.zip"))


def learned(checkpoint):
    """Return the state of the controller in a checkpoint's file."""
    with np.load(checkpoint) as archive:

        def filled(item):
            return archive[item["$array"]] if "$array" in item else item

        return json.loads(archive["state.json"], object_hook=filled)["state"]["controller"]


def scenario(folder):
    """Return the tables of a run's scenario.toml."""
    return tomllib.loads((folder / "scenario.toml").read_text("utf-8"))


def change_summary(folder, **changes):
    """Replace some keys of a run's summary.json."""
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_bytes()) | changes), "utf-8")
