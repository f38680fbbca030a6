"""InfluxQL against a real server, and Flux against the request that its documentation gives."""

import httpx
import pytest
from data_files import seconds
from influx_server import InfluxServer

from heatlab import InputError
from heatlab.twin.data.services.influxdb import query
from heatlab.twin.data.source import Context, Hints
from heatlab.twin.records.influx_settings import InfluxDB

LOGIN = ("ada", "lovelace-secret")
START_S = seconds("2025-01-15T00:00")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with InfluxServer(tmp_path_factory.mktemp("influx"), LOGIN) as server:
        server.create_database("home")
        lines = [
            f"air,place=indoor temperature=20.5 {START_S}",
            f"air,place=indoor temperature=21.125 {START_S + 437}",
            f"air,place=outdoor temperature=-3 {START_S + 5}",
            f'plug power_w=1500i,note="on" {START_S + 60}',
        ]
        url = f"{server.url}/write?db=home&precision=s"
        httpx.post(url, content="\n".join(lines), auth=LOGIN, trust_env=False).raise_for_status()
        yield server


@pytest.fixture
def ask(server, monkeypatch):
    monkeypatch.setenv("INFLUXDB_TOKEN", ":".join(LOGIN))
    return lambda text, bucket="home": query(
        InfluxDB(url=server.url, bucket=bucket), text, Context(Hints())
    )


@pytest.mark.parametrize("text", ["SELECT * FROM air, plug GROUP BY *", "select * from air, plug;"])
def test_influxql_gives_each_series_at_its_own_times(ask, text):
    series = ask(text).series
    found = {name: (s.values.tolist(), (s.time_s - START_S).tolist()) for name, s in series.items()}
    assert found == {
        "indoor_c": ([20.5, 21.125], [0, 437]),
        "outdoor_c": ([-3], [5]),
        "power_w": ([1500], [60]),
    }


@pytest.mark.parametrize(
    ("text", "bucket", "said"),
    [
        ("SELECT * FROM nothing", "home", "no values"),
        ("SELECT * FROM air", "absent", "database not found"),
        ("SELECT FROM", "home", "error parsing query"),
        ("DROP MEASUREMENT air", "home", "one SELECT"),
        ("SELECT * FROM air; DROP MEASUREMENT air", "home", "one SELECT"),
        ("SELECT * INTO copy FROM air", "home", "one SELECT"),
    ],
)
def test_bad_queries_are_explained_and_change_nothing(ask, server, text, bucket, said):
    with pytest.raises(InputError, match=said):
        ask(text, bucket)
    assert [row["name"] for row in server.query("SHOW MEASUREMENTS", "home")] == ["air", "plug"]


def test_a_wrong_password_is_not_repeated(ask, monkeypatch):
    monkeypatch.setenv("INFLUXDB_TOKEN", "ada:wrong-secret")
    with pytest.raises(InputError, match="INFLUXDB_TOKEN") as caught:
        ask("SELECT * FROM air")
    assert "secret" not in str(caught.value)


def test_flux_is_posted_as_documented(services, monkeypatch):
    monkeypatch.setenv("INFLUXDB_TOKEN", "abc==")
    answer = (
        ",result,table,_start,_stop,_time,_value,_field,_measurement\r\n"
        ",_result,0,2025-01-01T00:00:00Z,2025-02-01T00:00:00Z,2025-01-15T00:00:00Z,20.5,indoor_c,air\r\n\r\n"
    )
    services.replies.append((200, answer))
    flux = 'from(bucket: "home") |> range(start: -30d)'
    series = query(InfluxDB(url=services.url, org="lab"), flux, Context(Hints())).series
    assert series["indoor_c"].values.tolist() == [20.5]
    (request,) = services.requests
    assert (request.method, request.path) == ("POST", "/api/v2/query")
    assert (request.params, request.body) == ({"org": "lab"}, flux)
    headers = [request.headers[name] for name in ("Authorization", "Accept", "Content-Type")]
    assert headers == ["Token abc==", "application/csv", "application/vnd.flux"]
