"""A home's first lab: its scenario and its watchdog, written from what a Home Assistant has."""

import re
import shlex
import tomllib
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import tomli_w

from heatlab.scenarios.schema.files import BUNDLED, write_new
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import parse, suggestion
from heatlab.twin.devices.controls import BATTERY, SG_READY
from heatlab.twin.devices.driver import DeviceError
from heatlab.twin.devices.entities import Candidate, Entity, Keys, Slot, slots, surest
from heatlab.twin.devices.home_assistant import watchdogs_of
from heatlab.twin.devices.home_assistant_api import Api, HomeAssistantLink
from heatlab.twin.devices.meters import OUTFLOWS
from heatlab.twin.devices.settings import Devices
from heatlab.twin.devices.watchdog import INSTALLING, package
from heatlab.twin.home.nameplate import SETPOINT_ABOVE_K

_LINK, _NONE = "home", "none"
_SHOWN = 8  # of the entities that fit, unless all are asked for
# The countries that are one bidding zone.
_ZONES = {country: country for country in ("AT", "BE", "CH", "CZ", "FR", "HU", "NL", "PL", "SI")}
_ZONES |= {"DE": "DE-LU", "LU": "DE-LU"}
_LAB = """
# heatlab hands the heat pump back beyond these. Control needs them.
[safety]
hard_low_c = 12
hard_high_c = 28

[live]
mode = "shadow"               # "control" lets heatlab send commands
"""

Ask = Callable[[str, int, int], int]
"""Puts a question, and returns a number from 0 to the most. The last is the default."""


class Starter:
    """What a Home Assistant offers for each of a home's signals, and what is chosen of that."""

    def __init__(self, url: str) -> None:
        try:
            self._link = parse(HomeAssistantLink, {"protocol": "home-assistant", "url": url})
            with closing(Api(self._link)) as api:
                self._config, self._entities = api.json("config"), Entity.all_in(api.json("states"))
        except (InputError, DeviceError) as error:
            raise InputError(
                f"--home-assistant: {str(error).partition('_env: ')[2] or error}"
            ) from None
        except (LookupError, TypeError):
            raise InputError(
                "--home-assistant: this does not answer as Home Assistant does"
            ) from None
        self._text = (BUNDLED / "starter-home.toml").read_text("utf-8")
        values = tomllib.loads(self._text)
        own_c, peak_w = (
            values["comfort"]["low_c"] + SETPOINT_ABOVE_K,
            values["home"]["pv"]["peak_w"],
        )
        self._offers = {each: each.candidates(self._entities) for each in slots(own_c, peak_w)}
        self._chosen: dict[str, Candidate] = {}

    def listing(self) -> str:
        """Return every entity that fits, under each table that it could have."""
        return (
            "\n".join(
                f"{slot.key}: {slot.meaning}\n"
                + "".join(f"  {'*' if each.is_likely else ' '} {each.entity}\n" for each in offers)
                for slot, offers in self._offers.items()
                if offers
            )
            + "\n* Its name makes it likely."
        )

    def choose(self, given: Mapping[str, Any], ask: Ask | None) -> None:
        """Take the entities that are `given`, ask for the others, or else take the sure ones."""
        keys = [slot.key for slot in self._offers]
        for key in given.keys() - keys:
            raise InputError(f"--bind {key[:60]}: there is no such table; {suggestion(key, keys)}")
        for slot, offers in self._offers.items():
            taken = [
                (each.entity.id, each.keys)
                for k, each in self._chosen.items()
                if k[0] == slot.key[0]
            ]
            offers = [each for each in offers if (each.entity.id, each.keys) not in taken]
            if slot.key in given:
                chosen = _named(slot, offers, str(given[slot.key]))
                if chosen and (bar := self._bar(slot.key)):
                    raise InputError(f"--bind {slot.key}: {bar}")
            elif self._bar(slot.key) or not offers:
                chosen = None
            else:
                chosen = _asked(slot, offers, ask) if ask else surest(offers)
            if chosen:
                self._chosen[slot.key] = chosen
        if ask is None and "controls.battery_w" not in given and self._cannot_discharge():
            for key in ("controls.battery_w", "controls.battery_w.mode"):
                self._chosen.pop(key, None)

    def write(self, directory: Path) -> str:
        """Write the scenario and the watchdog, and return what the owner has to know."""
        tables = self._tables()
        watchdogs = watchdogs_of(parse(Devices, tables, table="live"))
        scenario, watchdog = directory / "scenario.toml", directory / "heatlab.yaml"
        files = {watchdog: package(watchdogs.values())} if watchdogs else {}
        write_new({scenario: self._scenario(tables)} | files)
        lines = [f"{key:29}{each.entity}" for key, each in self._chosen.items()]
        if left := [slot.key for slot in self._undecided()]:
            lines.append(f"Not bound, though several entities may suit: {', '.join(left)}.")
            lines.append("The file lists those. To choose one: --bind TABLE=ENTITY")
        lines += [f"\nWrote {scenario}. Put in your house, its devices' sizes and your bill."]
        lines += [f"Then: heatlab live {shlex.quote(str(scenario))} --check"]
        lines += ["See there that import and charging are positive; if not, add invert = true."]
        if watchdogs:
            lines += [f"\nControl needs the watchdog in {watchdog}. {INSTALLING}"]
        return "\n".join(lines)

    def _bar(self, key: str) -> str:
        """Say why a table makes no sense beside those that are chosen, if that is so."""
        table, _, name = key.rpartition(".")
        needed = f"{table}.{OUTFLOWS[name]}" if name in OUTFLOWS else table
        if "." in needed and needed not in self._chosen:
            return f"it needs {needed}"
        if name == "second" and self._chosen[needed].keys:
            return f"{needed} is no relay"
        if name == SG_READY and any(each.endswith("setpoint_c") for each in self._chosen):
            return "a heat pump is steered by setpoints or by SG Ready; bind the setpoints to none"
        return ""

    def _cannot_discharge(self) -> bool:
        """A setting that takes neither a sign nor a mode for that is rather a limit."""
        power, mode = (self._chosen.get(f"controls.{BATTERY}{end}") for end in ("", ".mode"))
        has_mode = mode is not None and "discharge_mode" in mode.keys
        return power is not None and power.entity.attributes["min"] >= 0 and not has_mode

    def _undecided(self) -> dict[Slot, list[Candidate]]:
        return {
            slot: likely
            for slot, offers in self._offers.items()
            if slot.key not in self._chosen and not self._bar(slot.key)
            if len(likely := [each for each in offers if each.is_likely]) > 1
        }

    def _tables(self) -> Keys:
        link = self._link.model_dump(include={"protocol", "url", "token_env"})
        tables: Keys = {"links": {_LINK: link}, "sensors": {}, "controls": {}}
        for key, chosen in self._chosen.items():
            kind, name, *point = key.split(".")
            entity = {"entity": chosen.entity.id}
            keys = {point[0]: entity} if point else {"link": _LINK} | entity
            tables[kind][name] = tables[kind].get(name, {}) | keys | chosen.keys
        if (relay := tables["controls"].get(SG_READY)) and not relay.keys() & {"states", "second"}:
            relay["contact"] = 2 if self._chosen[f"controls.{SG_READY}"].entity.is_second else 1
        return tables

    def _scenario(self, tables: Keys) -> str:
        """Return the starter, with the place and the devices of this Home Assistant."""
        config, names = self._config, [*tables["sensors"], *tables["controls"]]
        place = {key: round(config[key], 2) for key in ("latitude", "longitude")}
        prices = '# source = "energy-charts"  # a lab needs prices: docs/data.md\n'
        if zone := _ZONES.get(config.get("country")):
            prices = tomli_w.dumps({"source": "energy-charts", "bidding_zone": zone})
        edits = {
            r"# Your home in heatlab.*\n": "# Your home, and its lab: docs/home-devices.md\n",
            r"days = .*\n": "",  # a lab would end after them
            r"timezone = .*\n": tomli_w.dumps({"timezone": config["time_zone"]}),
            r"# Until you name files.*\n.*\n": "",
            r'# file = "weather.*\n': tomli_w.dumps({"source": "open-meteo"} | place),
            r'# file = "prices.*\n': prices,
        }
        if SG_READY in names:
            edits[r"steering = .*\n"] = 'steering = "sg-ready"\n'
        if any(name.startswith("battery") for name in names):
            edits[r"# \[home\.battery\]\n(# .*\n)+"] = (
                "[home.battery]\ncapacity_kwh = 10\npower_w = 5000\n"
            )
        text = self._text
        for pattern, lines in edits.items():
            text = re.sub(f"(?m)^{pattern}", lines.replace("\\", r"\\"), text, count=1)
        text += f"{_LAB}\n{tomli_w.dumps({'live': {k: v for k, v in tables.items() if v}})}"
        for slot, likely in self._undecided().items():
            text += f"\n# {slot.meaning}. Take the # from the first lines and from one entity.\n"
            text += f"# [live.{slot.key}]\n" + f'# link = "{_LINK}"\n' * (slot.key.count(".") == 1)
            text += "".join(_as_comment(each) for each in likely[:_SHOWN])
        return text


def _as_comment(candidate: Candidate) -> str:
    keys = tomli_w.dumps({"entity": candidate.entity.id} | candidate.keys)
    return f"# # {candidate.entity}\n" + "".join(f"# {line}\n" for line in keys.split("\n") if line)


def _named(slot: Slot, offers: list[Candidate], entity: str) -> Candidate | None:
    by_id = {each.entity.id: each for each in offers}
    if entity != _NONE and entity not in by_id:
        hint = suggestion(entity, [*list(by_id)[: 10 * _SHOWN], _NONE])
        raise InputError(f"--bind {slot.key}: {entity[:80]!r} is no entity that fits; {hint}")
    return by_id.get(entity)


def _asked(slot: Slot, offers: list[Candidate], ask: Ask) -> Candidate | None:
    sure, shown = surest(offers), offers[:_SHOWN]
    while True:
        lines = ["none", *(str(each.entity) for each in shown)]
        lines += [f"show all {len(offers)}"] * (len(offers) > len(shown))
        question = "\n".join([f"\n{slot.meaning}:", *(f"{n:3} {x}" for n, x in enumerate(lines))])
        answer = ask(question, len(lines) - 1, shown.index(sure) + 1 if sure in shown else 0)
        if answer <= len(shown):
            return shown[answer - 1] if answer else None
        shown = offers
