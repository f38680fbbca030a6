"""The InfluxDB stream, against a real 1.x server and mocks of the later versions."""

import threading
import time
import uuid

import pytest
from influx_mock import InfluxMock
from influx_server import InfluxServer
from services import free_port
from waiting import eventually

from heatlab import HeatlabError, InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.records import influx
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.influx import send, streaming
from heatlab.twin.records.influx_settings import InfluxDB
from heatlab.twin.records.steps import HEADER, format_row

START_S = 1_733_011_200  # 1 December 2024
NAMES = ("thermostat", "mabrl")
SECRET = "s3cr3t-t0ken"


def values(step):
    return {
        "indoor_c": 20 + step / 8,
        "measured_c": 21,
        "outdoor_c": -3.5,
        "ghi_w_m2": 0,
        "price_eur_mwh": -12.25,
        "low_c": 20,
        "high_c": 23,
        "requested": 0,
        "applied": step % 2,
        "power_w": 2000 * (step % 2),
        "cost_eur": 0.000000125,
        "quality": "ok",
        "objective_eur": 0.25,
    }


def new_run(path, names=NAMES, run_id="demo-1", synthetic=True):
    folder = RunFolder.create(path)
    summary = {"run_id": run_id, "synthetic": synthetic, "controllers": {n: {} for n in names}}
    folder.write_summary(summary)
    for name in names:
        folder.steps_path(name).parent.mkdir()
        folder.steps_path(name).write_text(HEADER)
    return folder


def append(folder, steps, **changes):
    for name in folder.names():
        with folder.steps_path(name).open("a") as file:
            file.writelines(format_row(START_S + 300 * i, values(i) | changes) for i in steps)


def expected(steps):
    tags = {"run_id": "demo-1", "synthetic": "true", "format": "1"}
    return [
        {"time": START_S + 300 * i, "controller": name, **tags, **values(i)}
        for name in sorted(NAMES)
        for i in range(steps)
    ]


def stored(server, database):
    return server.query("SELECT * FROM heatlab_step GROUP BY controller", database)


@pytest.fixture
def run(tmp_path):
    return new_run(tmp_path / "my run")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with InfluxServer(tmp_path_factory.mktemp("influx")) as server:
        yield server


@pytest.fixture
def database(server):
    name = f"lab {uuid.uuid4().hex}"
    server.create_database(name)
    return name


@pytest.mark.servers
def test_every_row_arrives_once_although_the_server_is_killed(run, tmp_path):
    warnings = []
    with InfluxServer(tmp_path) as server:
        server.create_database("heatlab")
        with streaming(run, InfluxDB(url=server.url), warnings.append):
            append(run, range(50))
            eventually(lambda: len(stored(server, "heatlab")) == 100)
            server.kill()
            append(run, range(50, 3000))
            server.start()
            append(run, range(3000, 3010))
        assert stored(server, "heatlab") == expected(3010)
    assert warnings == []


@pytest.mark.servers
def test_send_fills_gaps_without_duplicates(run, server, database):
    settings = InfluxDB(url=server.url, bucket=database)
    append(run, range(30))
    assert send(run, settings) == 60
    server.query(f"DELETE FROM heatlab_step WHERE time < {START_S + 3000}s", database)
    assert len(stored(server, database)) == 40
    append(run, range(30, 40))
    assert send(run, settings) == 80
    assert stored(server, database) == expected(40)


@pytest.mark.servers
@pytest.mark.parametrize("path", ["/write", "/api/v2/write"])
def test_a_url_may_end_in_the_path_for_writing(run, server, database, path):
    append(run, range(3))
    send(run, InfluxDB(url=server.url + path, bucket=database))
    assert stored(server, database) == expected(3)


@pytest.mark.servers
@pytest.mark.parametrize("options", ["&precision=s&_=", "&precision=ns&_=", ""])
def test_a_url_may_name_the_database(run, server, database, options):
    append(run, range(3))
    send(run, InfluxDB(url=f"{server.url}/write?db={database.replace(' ', '+')}{options}"))
    assert stored(server, database) == expected(3)


@pytest.mark.servers
def test_types_are_fixed_and_missing_values_left_out(run, server, database):
    append(run, [0], indoor_c=None, measured_c=float("nan"), quality='a "b" \\')
    append(run, [1])
    send(run, InfluxDB(url=server.url, bucket=database))
    types = {key["fieldKey"]: key["fieldType"] for key in server.query("SHOW FIELD KEYS", database)}
    others = {"requested": "integer", "applied": "integer", "quality": "string"}
    assert types == dict.fromkeys(values(0), "float") | others
    first = stored(server, database)[0]
    assert (first["indoor_c"], first["measured_c"], first["quality"]) == (None, None, 'a "b" \\')


@pytest.mark.servers
def test_names_stay_text_and_runs_stay_apart(tmp_path, server, database):
    name = 'wärme, a=1 "b"'
    for index, run_id in enumerate(["#one,x=1 y", "two\\"]):
        run = new_run(tmp_path / str(index), [name], run_id, synthetic=False)
        append(run, [0])
        send(run, InfluxDB(url=server.url, bucket=database))
    tags = {
        (row["run_id"], row["controller"], row["synthetic"]) for row in stored(server, database)
    }
    assert tags == {("#one,x=1 y", name, "false"), ("two/", name, "false")}


@pytest.mark.servers
def test_a_row_that_is_half_written_waits(run, server, database):
    append(run, range(2))
    path = run.steps_path("mabrl")
    whole = path.read_bytes()
    path.write_bytes(whole[:-5])
    with streaming(run, InfluxDB(url=server.url, bucket=database), pytest.fail):
        eventually(lambda: len(stored(server, database)) == 3)
        with path.open("ab") as file:
            file.write(whole[-5:])
    assert stored(server, database) == expected(2)


@pytest.mark.servers
def test_a_controller_may_begin_after_the_stream(run, server, database):
    append(run, range(2))
    path = run.steps_path("thermostat")
    rows = path.read_bytes()
    path.unlink()
    with streaming(run, InfluxDB(url=server.url, bucket=database), pytest.fail):
        eventually(lambda: len(stored(server, database)) == 2)
        path.write_bytes(rows)
    assert stored(server, database) == expected(2)


@pytest.mark.servers
def test_rows_older_than_the_retention_are_reported(run, server, database):
    server.query(f'CREATE RETENTION POLICY week ON "{database}" DURATION 7d REPLICATION 1')
    append(run, range(3))
    with pytest.raises(HeatlabError, match="beyond retention policy"):
        send(run, InfluxDB(url=server.url, bucket=f"{database}/week"))


@pytest.mark.servers
def test_a_missing_database_is_named(run, server):
    append(run, range(3))
    with pytest.raises(HeatlabError, match='database not found: "nowhere"; create it'):
        send(run, InfluxDB(url=server.url, bucket="nowhere"))


@pytest.mark.servers
def test_a_password_opens_a_1x_server(run, tmp_path, monkeypatch):
    append(run, range(3))
    with InfluxServer(tmp_path, login=("ada", SECRET)) as server:
        server.create_database("heatlab")
        settings = InfluxDB(url=server.url, token_env="LAB_LOGIN")
        with pytest.raises(HeatlabError, match=r"401.*LAB_LOGIN is not set"):
            send(run, settings)
        monkeypatch.setenv("LAB_LOGIN", f"ada:{SECRET}\n")
        send(run, settings)
        assert stored(server, "heatlab") == expected(3)


@pytest.mark.parametrize(
    ("version", "token", "org", "bucket"),
    [
        ("1.8", f"ada:{SECRET}", "-", "heat/autogen"),
        ("2", f"{SECRET}==", "R&D lab", "heat & cold"),
        ("3", f"apiv3_{SECRET}", "-", "heat"),
    ],
)
def test_later_versions_get_the_documented_request(run, monkeypatch, version, token, org, bucket):
    monkeypatch.setenv("INFLUXDB_TOKEN", token)
    append(run, [1])
    with InfluxMock(version, token, org, bucket) as mock:
        send(run, InfluxDB(url=mock.url + "/", org=org, bucket=bucket))
    assert mock.paths == ["/api/v2/write"]
    assert mock.points[0] == (
        "heatlab_step,controller=thermostat,format=1,run_id=demo-1,synthetic=true",
        "indoor_c=20.125000,measured_c=21.000000,outdoor_c=-3.500000,ghi_w_m2=0.000000,"
        "price_eur_mwh=-12.250000,low_c=20.000000,high_c=23.000000,requested=0i,applied=1i,"
        'power_w=2000.000000,cost_eur=0.000000125,quality="ok",objective_eur=0.250000000',
        START_S + 300,
    )


def test_an_unknown_bucket_is_not_taken_for_an_old_server(run):
    append(run, [0])
    with InfluxMock() as mock, pytest.raises(HeatlabError, match='bucket "other" not found'):
        send(run, InfluxDB(url=mock.url, org="lab", bucket="other"))
    assert mock.paths == ["/api/v2/write"]


def test_send_outlasts_a_busy_server_and_a_size_limit(run):
    answers = [(429, "", {"Retry-After": "0"}), (503, "", {})]

    def interfere(lines):
        return answers.pop() if answers else (413, "", {}) if len(lines) > 7 else None

    append(run, range(20))
    with InfluxMock("3", interfere=interfere) as mock:
        assert send(run, InfluxDB(url=mock.url)) == 40
    assert len(mock.points) == len(set(mock.points)) == 40


def test_rejected_rows_do_not_hold_up_later_ones(run):
    warnings = []
    with InfluxMock() as mock:
        answers = [mock.error(422, "partial write: field type conflict")]
        mock.interfere = lambda lines: answers.pop() if answers else None
        append(run, [0])
        with streaming(run, InfluxDB(url=mock.url, org="lab"), warnings.append):
            eventually(lambda: not answers)
            append(run, [1])
    assert [time_s for *_, time_s in mock.points] == [START_S + 300] * 2
    assert len(warnings) == 1
    assert "field type conflict" in warnings[0]


def test_an_absent_server_gives_one_warning_and_leaves_the_runs_error_alone(run):
    warnings = []
    settings = InfluxDB(url=f"http://127.0.0.1:{free_port()}")
    with pytest.raises(KeyboardInterrupt), streaming(run, settings, warnings.append):
        append(run, range(3))
        raise KeyboardInterrupt
    (warning,) = warnings
    assert "no connection" in warning
    assert warning.endswith(f"heatlab send '{run.path}'")


def test_a_run_ends_while_the_server_still_hangs(run, monkeypatch):
    monkeypatch.setattr(influx, "PATIENCE_S", 0.1)
    release, warnings = threading.Event(), []
    with InfluxMock("3", interfere=lambda lines: release.wait() and None) as mock:
        with streaming(run, InfluxDB(url=mock.url), warnings.append):
            append(run, range(3))
            eventually(lambda: mock.paths)
        release.set()
    (warning,) = warnings
    assert "too slow" in warning


@pytest.mark.servers
def test_the_end_waits_for_a_backlog_that_is_moving(run, monkeypatch):
    monkeypatch.setattr(influx, "BATCH_ROWS", 2)
    monkeypatch.setattr(influx, "PATIENCE_S", 2)
    append(run, range(25))
    with (
        InfluxMock("3", interfere=lambda lines: time.sleep(0.1)) as mock,
        streaming(run, InfluxDB(url=mock.url), pytest.fail),
    ):
        pass
    assert len(mock.points) == 50


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((200, "<html>Sign in</html>", {}), "answered with a page"),
        ((404, "<html>Not here</html>", {}), "no write API"),
        ((302, "", {"Location": "/login"}), "302"),
        ((401, f'{{"message": "bad token {SECRET}\\u001b[2J"}}', {}), "check the token"),
    ],
)
def test_a_wrong_answer_is_explained_without_the_token(run, monkeypatch, answer, cause):
    monkeypatch.setenv("INFLUXDB_TOKEN", SECRET)
    append(run, [0])
    with (
        InfluxMock(interfere=lambda lines: answer) as mock,
        pytest.raises(HeatlabError, match=cause) as caught,
    ):
        send(run, InfluxDB(url=mock.url))
    assert SECRET not in str(caught.value)
    assert str(caught.value).isprintable()


def test_a_broken_token_does_not_fail_the_run(run, monkeypatch):
    monkeypatch.setenv("INFLUXDB_TOKEN", f"{SECRET}\nmore")
    warnings = []
    with InfluxMock() as mock, streaming(run, InfluxDB(url=mock.url), warnings.append):
        append(run, [0])
    (warning,) = warnings
    assert "INFLUXDB_TOKEN holds a line break" in warning
    assert SECRET not in warning


@pytest.mark.parametrize("damage", [("21.000000", "21 x=1"), (",ok", ""), ("indoor_c", "inside")])
def test_a_damaged_file_is_named(run, damage):
    append(run, [0])
    path = run.steps_path("mabrl")
    path.write_text(path.read_text().replace(*damage))
    with InfluxMock("3") as mock, pytest.raises(InputError, match=r"mabrl.steps\.csv: not the"):
        send(run, InfluxDB(url=mock.url))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("url", f"http://ada:{SECRET}@127.0.0.1:8086"),
        ("url", f"http://ada:{SECRET}/x@127.0.0.1:8086"),
        ("url", f"http://127.0.0.1:8086/write?db=heat&u=ada&p={SECRET}&_="),
        ("url", f"http://127.0.0.1:8086/write?db=heat&%70={SECRET}"),
        ("url", f"http://127.0.0.1:8086?key={SECRET}"),
        ("url", f"http://127.0.0.1:{SECRET}"),
        ("url", "127.0.0.1:8086"),
        ("url", "http://127.0.0.1:8086/write?db="),
        ("token_env", f"apiv3_{SECRET}"),
        ("token", SECRET),
    ],
)
def test_bad_settings_are_refused_without_repeating_them(key, value):
    with pytest.raises(InputError, match=f"^influxdb.{key}: ") as caught:
        parse(InfluxDB, {key: value}, table="influxdb")
    assert SECRET not in str(caught.value)
