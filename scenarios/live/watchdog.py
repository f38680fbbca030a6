"""Writing out the watchdog that a lab's relays need in Home Assistant."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from heatlab.scenarios.live.loading import lab_scenario, live_of
from heatlab.scenarios.schema.loading import find
from heatlab.twin.devices.home_assistant_tables import HomeAssistantHeater
from heatlab.twin.devices.home_assistant_watchdog import HEADING, package
from heatlab.twin.errors import InputError
from heatlab.twin.records.atomic import write_atomically

_NEXT_STEPS = """\
Wrote the watchdog of {names} to {path}. To install it:
1. Copy it to the folder packages, beside Home Assistant's configuration.yaml.
2. Let configuration.yaml load that folder, if it does not yet:
     homeassistant:
       packages: !include_dir_named packages
3. Restart Home Assistant, and see that heatlab live finds it with --check."""


def write_watchdog(scenario_name: str | Path, changes: Mapping[str, Any], path: Path) -> str:
    """Write the package, and return what to do with it. Home Assistant need not be running."""
    watchdogs = {
        name: heater.watchdog
        for name, heater in live_of(lab_scenario(find(scenario_name), changes)).heaters.items()
        if isinstance(heater, HomeAssistantHeater) and heater.keeper
    }
    if not watchdogs:
        return "No heater of this lab needs a watchdog in Home Assistant, so nothing was written."
    if not re.fullmatch(r"[a-z0-9]+(_[a-z0-9]+)*\.yaml", path.name):
        raise InputError(
            f"{path}: Home Assistant loads only a name like heatlab.yaml, "
            f"of small letters, digits and _"
        )
    try:
        if path.exists() and not path.read_bytes().startswith(HEADING.encode()):
            raise InputError(f"{path} already exists and is no watchdog; choose another name")
        write_atomically(path, package(watchdogs.values()))
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror})") from None
    return _NEXT_STEPS.format(names=" and ".join(watchdogs), path=path)
