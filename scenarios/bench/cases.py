"""From a choice of controllers, plants and winters to the cases of a study.

A case holds one controller, so that one which fails takes no other with it.
"""

import hashlib
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import heatlab
from heatlab.scenarios.bench import suite
from heatlab.scenarios.bench.suite import BASELINE, PLANTS, Form
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.rollout import roll_out
from heatlab.scenarios.schema.files import BUNDLED, load_scenario
from heatlab.scenarios.schema.scenario import Scenario, name_of
from heatlab.scenarios.study.cases import Packer
from heatlab.scenarios.study.design import Choice
from heatlab.scenarios.study.folder import Case, Manifest, StudyFolder, key_of
from heatlab.scenarios.words import listed, value_in_words
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.user_code import is_custom
from heatlab.twin.data.benchmark_data import is_as_measured, winter_file

NAME = "heatlab bench"  # of its manifest
_STEERING = "home.heat_pump.steering"
_TRIAL = {"days": 1, "home.battery": True}
_SOURCE = Path(heatlab.__file__).parent
# The parts of heatlab that decide a baseline's result. Any other's also rests on all controllers.
_PLANT_CODE = ("twin/**/*.py", "simulators/**/*.py", "scenarios/run/*.py", "scenarios/schema/*.py")
_BASELINE_CODE = (*_PLANT_CODE, "scenarios/study/worker.py", "controllers/rules.py")


@dataclass(frozen=True, kw_only=True)
class Selection:
    """What to run."""

    controllers: Sequence[str]  # as a scenario lists them
    settings: Mapping[str, Any]  # each key is controller.NAME.KEY
    form: Form
    plants: Sequence[str]  # if there are none, those of the form that are installed
    winters: Sequence[str]
    data: Path
    yardsticks: bool


@dataclass(frozen=True)
class _Contender:
    """A controller, and the keys with which it runs in a room and in a home, or why it cannot."""

    name: str
    in_a_room: dict[str, Any] | HeatlabError
    in_a_home: dict[str, Any] | HeatlabError


def plan(selection: Selection, staged: StudyFolder) -> Manifest:
    """Check all that was chosen, and write each case with its files to a scratch folder."""
    notes = list(_checked_data(selection))
    contenders = _contenders(selection)
    plants = _installed(selection, notes)
    packer, cases = Packer(staged), list[Case]()
    baseline_code, all_code = _code(*_BASELINE_CODE), _code(*_BASELINE_CODE, "controllers/**/*.py")
    form = selection.form
    for plant, scenario in plants.items():
        entry, entrants = PLANTS[plant], dict(_entrants(plant, scenario, contenders, notes))
        if not entrants:
            continue
        yardstick = [entry.yardstick] * selection.yardsticks
        names = dict.fromkeys([BASELINE, *entrants, *yardstick])
        for window in suite.windows(form, selection.winters, selection.data):
            for name in names:
                keys = entry.keys | window.keys | entrants.get(name, {"controllers": [name]})
                cells = {"plant": plant, "winter": window.winter, "first": str(window.first)}
                cells |= {"controller": name}
                choice = Choice({}, {**cells})
                case = packer.staged(len(cases) + 1, choice, _loaded(entry.scenario, keys), plant)
                code = baseline_code if case.types[name] == BASELINE else all_code
                cases.append(replace(case, keys={name: key_of([case.keys[name], code])}))
    if not cases:
        raise InputError("\n".join(["nothing is left to run:", *dict.fromkeys(notes)]))
    return Manifest(
        name=NAME,
        origin=NAME,
        title=f"Suite {suite.VERSION}",
        columns=list(cases[0].cells),
        parameters=[],
        downloads=[],
        cases=cases,
        bench={
            "suite": suite.VERSION,
            "heatlab": heatlab.__version__,
            "learning_days": form.learning_days,
            "spell_days": form.spell_days,
            "controllers": [each.name for each in contenders],
            "settings": {k: scrubbed(value_in_words(v)) for k, v in selection.settings.items()},
            "plants": {name: vars(PLANTS[name]) for name in plants},
            "notes": list(dict.fromkeys(notes)),
        },
    )


def _loaded(scenario: str, keys: Mapping[str, Any]) -> Scenario:
    return load_scenario(BUNDLED / f"{scenario}.toml", keys)


def _code(*patterns: str) -> str:
    """Return a hash of some of heatlab's source, as its version says nothing of an edit."""
    digest = hashlib.sha256()
    for file in sorted({file for pattern in patterns for file in _SOURCE.glob(pattern)}):
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _checked_data(selection: Selection) -> Iterator[str]:
    """Yield a note for each winter that is not as published, or raise if any is missing."""
    data = selection.data
    files = {w: winter_file(w, data) for w in selection.winters if w != suite.SYNTHETIC}
    if missing := [winter for winter, file in files.items() if not file.is_file()]:
        raise InputError(
            f"{data} lacks the prices and weather of {listed(missing)}. Get them with:\n"
            f"  heatlab fetch benchmarks {' '.join(missing)} --out {shlex.quote(str(data))}\n"
            f"Or name a folder that has them with --data, or try synthetic data with --quick"
        )
    for file in files.values():
        if not is_as_measured(data, file.relative_to(data).as_posix()):
            yield f"{file.name} differs from the file behind the published figures."


def _installed(selection: Selection, notes: list[str]) -> dict[str, Scenario]:
    """Return the plants that can be built here. One that the user named has to be."""
    found, missing = {}, dict[str, list[str]]()
    for name in selection.plants or selection.form.plants:
        entry = PLANTS[name]
        try:
            scenario = _loaded(entry.scenario, {"days": 1, "controllers": [BASELINE]})
            if entry.is_outside:
                with closing(scenario.new_plant()):
                    pass
            found[name] = scenario
        except HeatlabError as error:
            if selection.plants:
                raise InputError(f"{name}: {error}") from None
            missing.setdefault(_advice(str(error)), []).append(name)
    notes += [f"Not installed: {listed(names)}. {advice}" for advice, names in missing.items()]
    return found


def _advice(error: str) -> str:
    """Return only the command, where that is all there is to do."""
    _, fetch, rest = error.partition("heatlab fetch plants")
    return f"Run: {fetch}{rest}" if fetch else error


def _contenders(selection: Selection) -> list[_Contender]:
    names = [name_of(entry) for entry in selection.controllers]
    for name in {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"controllers: {name} is listed twice; to run a type twice, list another name too, "
            f"and give it --set controller.NAME.type=..."
        )
    for key in selection.settings:
        table, name, setting = [*key.split(".", 2), "", ""][:3]
        if table != "controller" or not setting:
            raise InputError(
                f"{key}: the suite is fixed, so only a controller can be set, "
                f"as in controller.{names[0]}.KEY"
            )
        if name not in names:
            raise InputError(f"{key}: {name} does not run; list it among the controllers")
    return [_contender(entry, selection.settings) for entry in selection.controllers]


def _contender(entry: str, settings: Mapping[str, Any]) -> _Contender:
    """Find by trial what a controller suits. In a home it gets the first steering that works."""
    name = name_of(entry)
    keys = {key: value for key, value in settings.items() if key.split(".")[1] == name}
    if name in (BASELINE, "informed", "optimum") and (keys or entry != name):
        raise InputError(f"controller.{name}: all are measured by it, so it cannot be changed")
    keys["controllers"] = [entry]
    room = _fault("demo", {"days": 1} | keys, name)
    homes = []
    for steering in ("setpoint", "power", "sg-ready"):
        homes.append(_fault("home", _TRIAL | keys | {_STEERING: steering}, name))
        if homes[-1] is None:
            break
    if room and all(homes):
        if isinstance(room, InputError) and isinstance(homes[0], InputError):
            raise InputError("\n".join(dict.fromkeys(map(str, (homes[0], room)))))
        return _Contender(name, keys, keys)  # it is broken, and its cases will say how
    if all(homes):
        return _Contender(name, keys, homes[0] or keys)
    return _Contender(name, room or keys, keys | ({_STEERING: steering} if len(homes) > 1 else {}))


def _fault(scenario: str, keys: Mapping[str, Any], name: str) -> HeatlabError | None:
    """Return why a controller cannot run in a scenario. Only a user's has to show it."""
    try:
        loaded = _loaded(scenario, keys)
        if is_custom(loaded.controller[name].type):
            roll_out(Inputs.load(loaded), name)
    except HeatlabError as error:
        return error
    return None


def _entrants(
    plant: str, scenario: Scenario, contenders: Sequence[_Contender], notes: list[str]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and the keys of each controller that suits a plant."""
    declared = scenario.home and scenario.home.plant_signals
    for each in contenders:
        keys = each.in_a_home if scenario.home else each.in_a_room
        if isinstance(keys, HeatlabError):
            notes.append(
                f"{each.name} does not suit a {'home' if scenario.home else 'room'}: {keys}"
            )
        elif unforeseen := scenario.unforeseen_by(each.name):
            notes.append(f"{each.name} does not suit an outside plant, as it needs {unforeseen}.")
        elif declared and declared.takes not in ("power", keys.get(_STEERING, declared.takes)):
            notes.append(f"{each.name} does not suit {plant}, which takes only {declared.takes}.")
        else:
            if _STEERING in keys:
                notes.append(f'{each.name} runs in homes with steering = "{keys[_STEERING]}".')
            yield each.name, keys
