"""The commands that the docs show work: page by page, in order, on short synthetic data.

InfluxDB 1.x and Dask are real. Flux and the services for prices and weather are stand-ins.
"""

import itertools
import re
import shlex
import shutil
import tomllib
from contextlib import ExitStack
from pathlib import Path

import httpx
import pandas as pd
import pytest
from data_services import DataServices
from influx_server import InfluxServer
from running import flags, hourly_data, run, saved
from services import library
from shelly import Shelly

import heatlab
from heatlab.scenarios.cli.main import app
from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.scenarios.schema.files import BUNDLED

ROOT = Path(__file__).parents[1]
INFLUXDB, SCHEDULER = "http://127.0.0.1:8086", "tcp://HOST:8786"
FLUX_ANSWER = (
    ",result,table,_time,_value,_field,_measurement\r\n"
    ",_result,0,2025-01-15T00:00:00Z,20.5,indoor_c,air\r\n"
    ",_result,0,2025-01-15T00:05:00Z,20.6,indoor_c,air\r\n\r\n"
)
BRIEF = "--set days=0.05"
SHORTENING = {
    "run --out runs/winter": "--set days=5 --set controllers=thermostat",
    "run home --set days=2": "",
    "run street": "--set days=0.25 --set fleet.homes=2",
    "run": BRIEF,
    "bench": "--quick --plants home --no-yardsticks --workers 1",
    "study paper": f"{BRIEF} --set start=[2024-12-01] --workers 1",
    "study upgrades": f"{BRIEF} --set months=1 --workers 1 --out study-{{number}}",
    "study sweep.toml --scheduler": f"{BRIEF} --set controllers=thermostat --out on-a-cluster",
    "study": f"{BRIEF} --set controllers=thermostat --workers 1 --out study-{{number}}",
    "live lab.toml --write-watchdog": "",
    "live": f"{BRIEF} --set live.speed=1e6 --set live.status.port=0",
}

SHOWS = {  # the first that a command holds says what it must print
    "heatlab check-device": r"\A(ok  [^\n]+\n){4}(No command was sent|(ok  [^\n]+\n){4}\Z)",
    "--write-watchdog": r"Wrote the watchdog of radiator to heatlab\.yaml",
    "--try-heaters": r"^ok +heater on .*^ok +heater off .*^ok +heater timer ",
    "--check": r"^ok +indoor +\d.*^ok +heater .*^ok +prices .*^ok +weather ",
    "heatlab check-controller": r"\A(ok  [^\n]+\n){5}\Z",
    "heatlab check-plant": r"\A(ok  [^\n]+\n){6,7}\Z",
    "heatlab check-simulator": r"\A(ok  [^\n]+\n){6}\Z",
    "heatlab init": r"Wrote my-(lab|home).scenario\.toml",
    "heatlab inspect": r"price_eur_mwh.*2024-10-15",
    "heatlab fetch": r"\w+\.csv",
    "heatlab send": r"InfluxDB has all 576 rows",
    "heatlab report": r"report\.html$",
    "heatlab calibrate": r"\d W/K",
    "heatlab bench": r"suite \d.*^home \* +thermostat .*^Table: .*^Report: ",
    "heatlab study": r"^Table: .*^Report: ",
    "heatlab whatif": r"The what-if alone:.*^Report: ",
    "heatlab live": r"A lab runs no baseline.*^Report: ",
    "heatlab r": r"^controller +EUR.*^Report: ",  # run and resume
}


def commands(page):
    blocks = "".join(re.findall("```sh\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    lines = re.findall("^heatlab .*", blocks.replace("\\\n", ""), re.MULTILINE)
    return [shlex.join(shlex.split(line.removesuffix("&"), comments=True)) for line in lines]


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if commands(page)]


@pytest.fixture(scope="module")
def readers_files(tmp_path_factory):
    """A folder with the files that the docs suppose their reader to have."""
    folder = tmp_path_factory.mktemp("reader")
    data = hourly_data("2024-10-15", days=85)
    saved(data[["price_eur_mwh"]], folder / "prices.csv")
    saved(data[["outdoor_c", "ghi_w_m2"]], folder / "weather.csv")
    steps = run(folder / "runs" / "lab", {"days": 2}).steps("thermostat")
    log = steps[["indoor_c", "outdoor_c", "ghi_w_m2"]]
    saved(log.assign(heat_w=6000 * steps["applied"]), folder / "log.csv")
    saved(log.assign(heater_on=steps["applied"]), folder / "thermostat.csv")
    home = roll_out(inputs_of("home", {"days": 4}), "thermostat").set_index("time")
    saved(
        home[["measured_c", "outdoor_c", "ghi_w_m2", "power_w", "heat_w"]], folder / "heat-pump.csv"
    )
    saved(home[["grid_w", "pv_w"]].resample("15min").mean(), folder / "meter.csv")
    shutil.copytree(folder / "runs" / "lab", folder / "DIR")
    shutil.copytree(ROOT / "examples", folder / "examples")
    shutil.copy(BUNDLED / "rehearsal.toml", folder / "lab.toml")
    (folder / "my.toml").write_text("")
    (folder / "sweep.toml").write_text('scenario = "my.toml"\nseeds = [1, 2]')
    return folder


def with_its_relay(example):
    """Return the example of a lab, with the table of its relay in force."""
    text = example.read_text("utf-8")
    table = re.search(r"# \[live\.heaters\.radiator\]\n(# .*\n)+", text)[0]
    return text.replace(table, re.sub("(?m)^# ", "", table))


def influxdb_url(stack):
    """Start a server that holds the reader's log, and that the reader's scenarios stream to."""
    server = stack.enter_context(InfluxServer(Path.cwd()))
    for database in ("home", "heatlab"):
        server.create_database(database)
    points = [
        f"room indoor_c={row.indoor_c},outdoor_c={row.outdoor_c},"
        f"ghi_w_m2={row.ghi_w_m2},heat_w={row.heat_w} {time_s}\n"
        f"air,place=living temperature={row.indoor_c} {time_s}\n"
        for row in pd.read_csv("log.csv", parse_dates=["time"]).itertuples()
        for time_s in [int(row.time.timestamp())]
    ]
    url = f"{server.url}/write?db=home&precision=s"
    httpx.post(url, content="".join(points), trust_env=False, timeout=120).raise_for_status()
    for path in ("my.toml", "DIR/scenario.toml"):
        with Path(path).open("a") as scenario:
            scenario.write(f'\n[influxdb]\nurl = "{server.url}"\n')
    return server.url


def scheduler_address(stack):
    dask = library("distributed", extra="dask")
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    cluster = dask.LocalCluster(host="127.0.0.1", dashboard_address=None, **options)
    return stack.enter_context(cluster).scheduler_address


def check(words, printed, new):
    """See that a command printed its result, and that what it wrote holds one."""
    line = shlex.join(["heatlab", *words])
    shown = next(pattern for start, pattern in SHOWS.items() if start in line)
    assert re.search(shown, printed, re.MULTILINE | re.DOTALL), f"{line}\n{printed}"
    for flag, value in itertools.pairwise(words):
        if flag in ("--out", "--csv", "--write-watchdog"):
            assert any(path.is_relative_to(value) for path in new), line
    for path in re.findall(r"(\S+report\.html)$", printed, re.MULTILINE):
        assert Path(path).absolute().relative_to(Path.cwd()) in new, line
        assert "</html>" in Path(path).read_text("utf-8"), line
    match words[0]:
        case "run" | "resume" | "whatif" | "live" if "Report: " in printed:
            result = heatlab.Run(Path(printed.rpartition("Report: ")[2].strip()).parent)
            for name, bill_eur in result.scores()["cost_eur"].items():
                assert re.search(rf"^{name} +{bill_eur:z.2f} ", printed, re.MULTILINE), line
        case "study":
            table = pd.read_csv(re.findall("^Table: (.*)", printed, re.MULTILINE)[0])
            assert set(table["status"]) == {"finished"} and table["cost_eur"].notna().all(), line
        case "calibrate":
            (twin,) = (path for path in new if path.suffix == ".toml" and len(path.parts) == 1)
            fit = tomllib.loads(twin.read_text("utf-8"))["fit"]
            loss_w_k = 194 if "heat-pump.csv" in words else 110  # of the log's home or room
            assert fit["heat_loss_w_k"] == pytest.approx(loss_w_k, rel=0.1), line
        case "fetch" | "inspect" if words[0] == "fetch" or "--csv" in words:
            (written,) = (path for path in new if path.suffix == ".csv" and len(path.parts) == 1)
            table = pd.read_csv(written, index_col="time")
            assert len(table) >= 2 and table.notna().all(axis=None), line


def files():
    return {path: path.stat().st_mtime_ns for path in Path().rglob("*") if path.is_file()}


@pytest.mark.servers
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_commands_work(page, readers_files, tmp_path, monkeypatch, capsys):
    shutil.copytree(readers_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("INFLUXDB_TOKEN", raising=False)
    lines = commands(page)
    with ExitStack() as stack:
        services = stack.enter_context(DataServices())
        services.stand_in(monkeypatch, tmp_path / "cache")
        for shown, start in ((INFLUXDB, influxdb_url), (SCHEDULER, scheduler_address)):
            if any(shown in line for line in lines):
                address = start(stack)
                lines = [
                    line.replace(shown, services.url if "|>" in line else address) for line in lines
                ]
        if any("check-device" in line for line in lines):
            shelly = shlex.join(["--seconds=1", *flags(stack.enter_context(Shelly()).keys)])
            lines = [f"{line} {shelly}" if "check-device" in line else line for line in lines]
        for number, line in enumerate(lines):
            if "|>" in line:
                services.replies.append((200, FLUX_ANSWER))
            if written := re.search(r"--out (\w+\.(csv|toml))", line):
                Path(written[1]).unlink(missing_ok=True)  # another page's reader has such a file
            extra = (more for start, more in SHORTENING.items() if f"heatlab {start}" in line)
            words = shlex.split(f"{line} {next(extra, '').format(number=number)}")[1:]
            if "--write-watchdog" in words:
                Path("lab.toml").write_text(with_its_relay(ROOT / "examples" / "lab.toml"), "utf-8")
            before = files()
            capsys.readouterr()
            assert not app(words, standalone_mode=False), line
            new = {path for path, _ in files().items() - before.items()}
            check(words, capsys.readouterr().out, new)
