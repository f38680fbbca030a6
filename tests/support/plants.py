"""Real FMUs for tests, and a plant stepped without mosaik."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
from running import inputs
from services import library, program

from heatlab.twin.core.time import wall_s
from heatlab.twin.feeds.series import window
from heatlab.twin.plants.room import plant_of

HERE = Path(__file__).parent
FAULTS = ["none", "segfault", "hang", "error", "terminate", "not a number", "exit"]
FMI2_KEYS = {
    "indoor_k": "TZon",
    "on": "running",
    "outdoor_k": "TOut",
    "ghi_w_m2": "sun",
    "internal_gain_w": "gains",
    "constants": {"activate": True, "rated": 6000},
}
FMI3_KEYS = {
    "indoor_c": "room.T",
    "heat_w": "Q",
    "outdoor_c": "TOut",
    "ghi_w_m2": "sun",
    "internal_gain_w": "gains",
    "constants": {"window": {"aperture": 5}},
}
_FMI3_DESCRIPTION = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="Room" instantiationToken="room">
  <CoSimulation modelIdentifier="room"/>
  <ModelVariables>
    <Float64 name="room.T" valueReference="0" causality="output" unit="degC"/>
    <Float64 name="TOut" valueReference="1" causality="input" unit="degC" start="0"/>
    <Float64 name="sun" valueReference="2" causality="input" unit="W/m2" start="0"/>
    <Float64 name="Q" valueReference="3" causality="input" unit="W" start="0"/>
    <Float64 name="gains" valueReference="4" causality="input" unit="W" start="0"/>
    <Float64 name="window.aperture" valueReference="5" {fixed} start="0" min="0" max="50"/>
    <Float64 name="fault_at" valueReference="6" {fixed} start="3600"/>
    <Int32 name="fault" valueReference="7" {fixed} start="0"/>
    <String name="marker" valueReference="8" {fixed}><Start value=""/></String>
    <Float64 name="compressor" valueReference="9" causality="output" unit="W"/>
    <Float64 name="pump" valueReference="10" causality="output" unit="kW"/>
    <Float64 name="counter" valueReference="11" causality="output" unit="kW.h"/>
  </ModelVariables>
  <ModelStructure><Output valueReference="0"/></ModelStructure>
</fmiModelDescription>
""".format(fixed='causality="parameter" variability="fixed"')


def fmi2_unit(folder, script="fmu_room.py", *resources):
    """Build a script's unit in an empty folder, and return the FMU's path."""
    library("fmpy", extra="fmu")
    library("pythonfmu", extra="test")
    build = ["build", "--file", HERE / script, "--dest", folder, *resources]
    subprocess.run([sys.executable, "-m", "pythonfmu", *build], check=True)
    return next(folder.glob("*.fmu"))


def fmi3_unit(folder):
    """Compile fmu_room.c, and return the FMU's path."""
    fmpy, compiler = library("fmpy", extra="fmu"), program("cc", install="apt-get install gcc")
    headers, binary = Path(fmpy.__file__).with_name("c-code"), folder / "library"
    # A unit must export every function of the standard, also those that nobody calls.
    source, unused = HERE / "fmu_room.c", folder / "unused.c"
    names = re.findall(r"TYPE\s+(fmi3\w+);", (headers / "fmi3Functions.h").read_text())
    missing = [name for name in names if f"{name}(" not in source.read_text()]
    unused.write_text("".join(f"int {name}(void) {{ return 3; }}\n" for name in missing))
    flags = ["-shared", "-fPIC", "-I", headers, "-o", binary]
    subprocess.run([compiler, *flags, source, unused, "-lm"], check=True)
    with zipfile.ZipFile(folder / "room.fmu", "w") as unit:
        unit.writestr("modelDescription.xml", _FMI3_DESCRIPTION)
        unit.write(binary, f"binaries/{fmpy.platform_tuple}/room{fmpy.sharedLibraryExtension}")
    return folder / "room.fmu"


def on_fmu(path, keys, **changes):
    """Return the keys that make a scenario use an FMU. A change of None leaves a key out."""
    table = {"file": path} | keys | changes
    return {"room.plant": "fmu", "room.fmu": {k: v for k, v in table.items() if v is not None}}


def indoor_c(changes, heat_w):
    """Return the temperature at the start and after each step of a scenario's plant."""
    given = inputs(changes)
    s = given.scenario
    series = [window(given.weather, q, s.start_s, s.steps) for q in ("outdoor_c", "ghi_w_m2")]
    plant = plant_of(s.room)(s.room, s, s.weather)
    try:
        course_c = [plant.indoor_c]
        for time_s, *held in zip(s.times_s(), *series, np.resize(heat_w, s.steps), strict=True):
            plant.advance(wall_s(time_s, s.timezone), *map(float, held))
            course_c.append(plant.indoor_c)
    finally:
        plant.close()
    return np.array(course_c)
