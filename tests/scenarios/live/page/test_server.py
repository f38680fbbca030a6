"""The routes, and who is let in."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import pytest
from lab_folder import NAME
from waiting import eventually

from heatlab.scenarios.live import server
from heatlab.twin.records.folder import append_event

CLIENT = httpx.Client(trust_env=False, timeout=120)


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def connected(url):
    return socket.create_connection(("127.0.0.1", httpx.URL(url).port), timeout=120)


def test_health_fails_only_when_the_loop_has_stopped(lab):
    url = lab.serve()

    def health():
        answer = CLIENT.get(f"{url}/health")
        assert CLIENT.head(f"{url}/health").status_code == answer.status_code
        return answer.status_code, answer.json()["status"], answer.json()["troubles"]

    assert health() == (200, "ok", [])
    lab.now = lab.now | {"troubles": [{"kind": "sensor", "message": "Dead.", "since": ""}]}
    assert health() == (200, "troubled", ["sensor"])
    lab.now = lab.now | {"stepped_at_s": time.time() - 661, "step_wall_s": 300}
    assert health() == (503, "stalled", ["sensor"])


def test_status_has_the_last_day_and_skips_damaged_lines(lab):
    events = lab.folder.events_path(NAME)
    for number in range(40):
        append_event(events, lab.now_s + number, "start", f"No. {number}")
    with events.open("ab") as file:
        file.write(b'\0\0\xff\n[]\n{"time": "2024')
    lab.now = lab.now | {"measured_c": float("nan")}
    status = CLIENT.get(f"{lab.serve()}/status").json()
    assert [row["time_s"] for row in status["history"]] == [
        *range(lab.now_s - 86_400, lab.now_s, 300)
    ]
    assert status["events"][-1]["message"] == "No. 39"
    assert status["measured_c"] is None
    assert lab.token not in str(status)


def test_the_token_switches_and_the_lab_may_refuse(lab):
    url = lab.serve()
    for mode in ("stop", "control", "shadow"):
        assert CLIENT.post(f"{url}/{mode}", headers=bearer(lab.token)).json()["mode"] == mode
    lab.refusal = "control needs hard limits"
    refused = CLIENT.post(f"{url}/control", headers=bearer(lab.token))
    assert (refused.status_code, refused.json()) == (409, {"error": lab.refusal})
    assert lab.switches == ["stop", "control", "shadow"]


def test_a_stop_waits_for_the_heater_unless_the_client_prefers_not_to(lab, monkeypatch):
    monkeypatch.setattr(server, "CONFIRMATION_S", 600)
    monkeypatch.setattr(server, "LONGEST_REQUEST_S", 600)
    url, lab.confirms = lab.serve(), False
    hasty = CLIENT.post(f"{url}/stop", headers=bearer(lab.token) | {"Prefer": "respond-async"})
    assert (hasty.status_code, hasty.json()) == (202, {"mode": "stop", "confirmed": False})
    assert CLIENT.get(f"{url}/health").json()["troubles"] == ["unconfirmed"]
    for news, status in [({"stop": {"confirmed": True}}, 200), ({"stop": None}, 409)]:
        with ThreadPoolExecutor(1) as pool:
            before = lab.now
            answer = pool.submit(CLIENT.post, f"{url}/stop", headers=bearer(lab.token))
            eventually(lambda before=before: lab.now is not before)
            assert not answer.done()
            lab.now = lab.now | news
        assert answer.result().status_code == status


def test_nothing_else_switches(lab):
    url, good = lab.serve(), bearer(lab.token)
    for status, method, headers in [
        (401, "POST", {}),
        (401, "POST", bearer(lab.token[:-1])),
        (401, "POST", {"Authorization": b"Bearer \xe9"}),
        (401, "POST", {"Authorization": f"Basic {lab.token}"}),
        (405, "GET", good),
        (403, "POST", good | {"Origin": "https://other.example"}),
        (403, "POST", good | {"Origin": "http://127.0.0.1:1"}),
        (403, "POST", good | {"Origin": "null"}),
        (403, "POST", good | {"Host": "other.example", "Origin": "http://other.example"}),
    ]:
        answer = CLIENT.request(method, f"{url}/stop", headers=headers)
        assert answer.status_code == status, headers
    assert lab.switches == []


@pytest.mark.parametrize("token", ["", "short"])
def test_without_a_proper_token_nobody_switches(lab, monkeypatch, token):
    monkeypatch.setenv("HEATLAB_TOKEN", token)
    answer = CLIENT.post(
        f"{lab.serve()}/stop", headers={"Authorization": f"Bearer {token}".strip()}
    )
    assert (answer.status_code, lab.switches) == (403, [])
    assert "HEATLAB_TOKEN" in answer.json()["error"]


def test_only_its_own_names_and_files_are_served(lab):
    url = lab.serve(hosts=["lab.example"])
    for host, status in [
        ("localhost:9000", 200),
        ("Lab.Example", 200),
        ("localhost.other.example", 403),
        ("", 403),
    ]:
        assert CLIENT.get(f"{url}/health", headers={"Host": host}).status_code == status
    for path, status in [("server.py", 404), ("health/", 404), ("stop", 405)]:
        answer = CLIENT.get(f"{url}/{path}")
        assert (answer.status_code, list(answer.json())) == (status, ["error"])
    assert "frame-ancestors 'none'" in CLIENT.get(url).headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    ("header", "status"),
    [
        ("Content-Length: 1000000000", b"413"),
        ("Content-Length: -1", b"400"),
        ("Transfer-Encoding: chunked", b"411"),
    ],
)
def test_a_large_body_is_refused_unread(lab, header, status):
    with connected(lab.serve()) as client:
        head = f"POST /stop HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {lab.token}\r\n"
        client.sendall(f"{head}{header}\r\n\r\n".encode())
        assert client.makefile("rb").readline().split()[1] == status
    assert lab.switches == []


def test_a_client_that_trickles_is_dropped(lab, monkeypatch):
    monkeypatch.setattr(server, "LONGEST_REQUEST_S", 0.2)
    with connected(lab.serve()) as client, pytest.raises(ConnectionError):
        eventually(lambda: client.sendall(b"G"))


def test_idle_clients_cannot_keep_the_stop_out(lab, monkeypatch):
    monkeypatch.setattr(server, "LONGEST_REQUEST_S", 600)
    monkeypatch.setattr(server, "MOST_CLIENTS", 3)
    url = lab.serve()
    with ExitStack() as stack:
        idle = [stack.enter_context(connected(url)) for _ in range(5)]
        assert CLIENT.post(f"{url}/stop", headers=bearer(lab.token)).status_code == 200
        assert idle[0].recv(1) == b""
        lab.close()  # nor can they hold up the lab's exit


def test_a_busy_port_is_a_warning_and_is_taken_once_free(lab, monkeypatch):
    monkeypatch.setattr(server, "RETRY_S", 0.02)
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        assert lab.serve(port=port) is None
    (warning,) = lab.warnings
    assert f"No status page on port {port}" in warning

    def answers():
        try:
            return CLIENT.get(f"http://127.0.0.1:{port}/health").is_success
        except httpx.ConnectError:
            return False

    eventually(answers)


def test_readers_that_hang_cannot_keep_the_stop_out(lab, monkeypatch):
    monkeypatch.setattr(server, "MOST_CLIENTS", 50)
    released, readers = threading.Event(), []
    monkeypatch.setattr(server.Recent, "of", lambda *_: (readers.append(1), released.wait()))
    url = lab.serve()
    with ExitStack() as stack:
        stack.callback(released.set)
        for _ in range(40):  # as many as Starlette has threads
            stack.enter_context(connected(url)).sendall(b"GET /status HTTP/1.1\nHost: [::1]\n\n")
        eventually(lambda: len(readers) == 40)
        assert CLIENT.post(f"{url}/stop", headers=bearer(lab.token)).status_code == 200


def test_a_broken_page_leaves_health_and_stop_working(lab, caplog):
    url = lab.serve()
    lab.folder.summary_path.write_text("{")
    assert CLIENT.get(f"{url}/status").status_code == 500
    assert CLIENT.get(f"{url}/health").status_code == 200
    assert CLIENT.post(f"{url}/stop", headers=bearer(lab.token)).status_code == 200
    assert not caplog.records


def test_it_can_be_turned_off(lab):
    assert (lab.serve(enabled=False), lab.warnings) == (None, [])
