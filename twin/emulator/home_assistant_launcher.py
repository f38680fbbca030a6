"""Start a Home Assistant that holds an emulated lab's entities, and nothing else.

    PYTHON -I home_assistant_launcher.py FOLDER PORT [--fahrenheit]

PYTHON has the package homeassistant, and needs no heatlab. The server listens on loopback, and
loads nothing that discovers devices or calls another host. Once it is up, FOLDER/token holds an
administrator's token, and FOLDER/user-token that of a plain user. Packages in FOLDER/packages
may add automations, timers, texts and a generic thermostat.
"""

import argparse
import asyncio
import logging
import os
import sys
import uuid
from datetime import timedelta
from pathlib import Path
from typing import Any

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.auth.const import GROUP_ID_ADMIN, GROUP_ID_USER
from homeassistant.auth.models import TOKEN_TYPE_LONG_LIVED_ACCESS_TOKEN
from homeassistant.components import climate, http, number, select, sensor, switch, water_heater
from homeassistant.config import async_hass_config_yaml
from homeassistant.helpers.entity import Entity
from homeassistant.setup import async_setup_component
from homeassistant.util.unit_system import US_CUSTOMARY_SYSTEM

HOST = "127.0.0.1"
OF_A_WATCHDOG = ("timer", "input_text", "automation")
CONFIGURATION = "homeassistant:\n  packages: !include_dir_named packages\n"


class Emulated(Entity):
    """Shows what was last reported, and echoes a command unless it is `deaf`."""

    _attr_should_poll = False

    def __init__(self, entity_id: str, commands: list[list[Any]]) -> None:
        self.entity_id, self._commands = entity_id, commands
        self.shown: dict[str, Any] = {}

    @property
    def available(self) -> bool:
        return self.shown.get("available", True)

    def take(self, what: str, value: Any) -> None:
        self._commands.append([self.entity_id, what, value])
        if not self.shown.get("deaf"):
            self.shown[what] = value
            self.async_write_ha_state()


class Sensor(Emulated, sensor.SensorEntity):
    @property
    def native_value(self) -> Any:
        return self.shown.get("value")

    @property
    def native_unit_of_measurement(self) -> Any:
        return self.shown.get("unit")

    @property
    def device_class(self) -> Any:
        """Makes Home Assistant show a temperature in the system's unit."""
        return sensor.SensorDeviceClass.TEMPERATURE if self.shown.get("unit") == "°C" else None


class Switch(Emulated, switch.SwitchEntity):
    @property
    def is_on(self) -> Any:
        return self.shown.get("relay")

    async def async_turn_on(self, **_: Any) -> None:
        self.take("relay", True)

    async def async_turn_off(self, **_: Any) -> None:
        self.take("relay", False)


class Number(Emulated, number.NumberEntity):
    native_value = property(lambda self: self.shown.get("value"))
    native_min_value = property(lambda self: self.shown["least"])
    native_max_value = property(lambda self: self.shown["most"])
    native_step = property(lambda self: self.shown.get("step"))
    native_unit_of_measurement = property(lambda self: self.shown.get("unit"))
    device_class = property(lambda self: self.shown.get("device_class"))

    async def async_set_native_value(self, value: float) -> None:
        self.take("value", value)


class Select(Emulated, select.SelectEntity):
    options = property(lambda self: self.shown["options"])
    current_option = property(lambda self: self.shown.get("option"))

    async def async_select_option(self, option: str) -> None:
        self.take("option", option)


class Thermostat(Emulated):
    """What a climate entity and a water heater share."""

    temperature_unit = "°C"
    min_temp = property(lambda self: self.shown.get("least", 7))
    max_temp = property(lambda self: self.shown.get("most", 35))
    target_temperature = property(lambda self: self.shown.get("setpoint"))
    target_temperature_step = property(lambda self: self.shown.get("step"))
    current_temperature = property(lambda self: self.shown.get("indoor_c"))

    async def async_set_temperature(self, temperature: float, **_: Any) -> None:
        self.take("setpoint", temperature if "step" in self.shown else round(temperature, 1))


class WaterHeater(Thermostat, water_heater.WaterHeaterEntity):
    _attr_supported_features = water_heater.WaterHeaterEntityFeature.TARGET_TEMPERATURE
    current_operation = property(lambda self: self.shown.get("mode"))


class Climate(Thermostat, climate.ClimateEntity):
    _attr_hvac_modes = tuple(map(climate.HVACMode, ("off", "heat", "cool", "auto")))
    _attr_supported_features = (
        climate.ClimateEntityFeature.TARGET_TEMPERATURE
        | climate.ClimateEntityFeature.TURN_OFF
        | climate.ClimateEntityFeature.TURN_ON
    )

    @property
    def hvac_mode(self) -> Any:
        return self.shown.get("mode")

    @property
    def hvac_action(self) -> Any:
        return climate.HVACAction.DEFROSTING if self.shown.get("defrosting") else None

    async def async_set_hvac_mode(self, hvac_mode: Any) -> None:
        self.take("mode", str(hvac_mode))


DOMAINS = {"sensor": Sensor, "switch": Switch, "climate": Climate}
DOMAINS |= {"number": Number, "select": Select, "water_heater": WaterHeater}


def add_services(hass: Any) -> None:
    """`report` shows entities, creating them if need be. `collect` hands out their commands.

    `install` loads a package with the watchdogs of the emulated relays and controls. `connect`
    sets up the MQTT integration with a broker on loopback, and needs paho-mqtt in FOLDER/deps.
    """
    entities: dict[str, Emulated] = {}
    commands: list[list[Any]] = []
    started = uuid.uuid4().hex

    async def report(call: Any) -> None:
        for entity_id, shown in call.data["entities"].items():
            domain, is_new = entity_id.partition(".")[0], entity_id not in entities
            if is_new:
                entities[entity_id] = DOMAINS[domain](entity_id, commands)
            entity = entities[entity_id]
            # A command that came after the last collection is not undone.
            waiting = {what: value for whose, what, value in commands if whose == entity_id}
            entity.shown = shown | ({} if shown.get("deaf") else waiting)
            if is_new:
                await hass.data[domain].async_add_entities([entity])
            else:
                entity.async_write_ha_state()

    async def collect(_call: Any) -> dict[str, Any]:
        collected, commands[:] = list(commands), []
        return {"started": started, "commands": collected}

    async def install(call: Any) -> None:
        path = Path(hass.config.path("packages", "emulated_lab.yaml"))
        if await hass.async_add_executor_job(replace_text, path, call.data["package"]):
            for domain in OF_A_WATCHDOG:
                await hass.services.async_call(domain, "reload", blocking=True)

    async def connect(call: Any) -> None:
        flows, broker = hass.config_entries.flow, {"broker": HOST, "port": call.data["port"]}
        form = await flows.async_init("mqtt", context={"source": "user"})
        await flows.async_configure(form["flow_id"], broker)

    register = hass.services.async_register
    register("emulated_lab", "install", install)
    register("emulated_lab", "connect", connect)
    register("emulated_lab", "report", report)
    register("emulated_lab", "collect", collect, supports_response=core.SupportsResponse.ONLY)


def replace_text(path: Path, text: str) -> bool:
    """Return whether that changed the file."""
    if path.exists() and path.read_text() == text:
        return False
    path.write_text(text)
    return True


async def write_token(hass: Any, group: str, path: Path) -> None:
    if path.exists():
        return
    user = await hass.auth.async_create_user(path.name, group_ids=[group])
    lasting = await hass.auth.async_create_refresh_token(
        user,
        client_name="heatlab",
        token_type=TOKEN_TYPE_LONG_LIVED_ACCESS_TOKEN,
        access_token_expiration=timedelta(days=3650),
    )
    # Saved at once, so that the token outlasts a kill.
    await hass.auth._store._store.async_save(hass.auth._store._data_to_save())
    path.write_text(hass.auth.async_create_access_token(lasting))


async def serve(folder: Path, port: int, fahrenheit: bool) -> None:
    async def loopback(_hass: Any) -> str:
        return HOST

    # The stock function finds this machine's address by aiming a socket at a public one.
    http.async_get_source_ip = loopback
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    if fahrenheit:
        hass.config.units = US_CUSTOMARY_SYSTEM
    loader.async_setup(hass)
    (folder / "packages").mkdir(exist_ok=True)
    (folder / "configuration.yaml").write_text(CONFIGURATION)
    config = await async_hass_config_yaml(hass)
    config["http"] = config.get("http", {}) | {"server_host": [HOST], "server_port": port}
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    await write_token(hass, GROUP_ID_ADMIN, folder / "token")  # the first user is the owner
    await write_token(hass, GROUP_ID_USER, folder / "user-token")
    for component in ("homeassistant", "http", "auth", "api", *DOMAINS, *OF_A_WATCHDOG):
        if not await async_setup_component(hass, component, config):
            raise SystemExit(f"Home Assistant could not set up {component}")
    add_services(hass)
    await hass.async_run()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Home Assistant for an emulated lab")
    parser.add_argument("folder", type=Path)
    parser.add_argument("port", type=int)
    parser.add_argument("--fahrenheit", action="store_true")
    arguments = parser.parse_args()
    logging.basicConfig()
    os.umask(0o077)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    sys.path.append(str(arguments.folder.absolute() / "deps"))
    asyncio.run(serve(arguments.folder.absolute(), arguments.port, arguments.fahrenheit))
