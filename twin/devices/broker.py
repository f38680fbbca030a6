"""A connection to an MQTT broker that mends itself, and never sends an old message again."""

import socket
import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, cast

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from heatlab.twin.core.settings import secret
from heatlab.twin.devices.driver import LinkError, cause_of, tls_context
from heatlab.twin.devices.mqtt_tables import MqttLink

_KEEPALIVE_S = 30  # a broker sends the last will after one and a half of these in silence
_RETRY_S = 5
_LARGEST_PAYLOAD = 65_536
_CONNECT = 0  # stands for the one request that has no number


class Session:
    """Connects when first used, and again whenever the connection is lost, until it is closed.

    `on_message` gets topic, payload and whether that was retained; `on_connect` comes before any.
    `will` is a topic, a payload and whether to retain it.
    """

    def __init__(
        self,
        link: MqttLink,
        *,
        topics: Collection[str] = (),
        on_message: Callable[[str, str, bool], None] = lambda *_: None,
        on_connect: Callable[[], None] = lambda: None,
        will: tuple[str, str, bool] | None = None,
        client_id: str = "",
    ) -> None:
        self._link, self._topics, self.will, self._client_id = link, topics, will, client_id
        self._on_message, self._on_connect = on_message, on_connect
        self._password = secret(link.password_env, "password_env") if link.password_env else None
        self._tls = tls_context(link.ca_file) if link.tls else None
        self._connection: _Connection | None = None
        self._turn = threading.RLock()
        self._closed: threading.Event | None = None
        self.breaks = 0  # how many connections were lost, each of which set off the will

    @property
    def is_open(self) -> bool:
        """Whether it has been used since it was last closed."""
        return self._closed is not None

    def sync(self) -> None:
        """Return once every message that the broker had accepted before has been heard."""
        with self._turn:
            if self._connection:
                with suppress(LinkError):
                    self._connection.ask(_nothing)
                    return
            self._connect()

    def publish(self, topic: str, payload: str) -> None:
        """Return once the broker has the message. Call `sync` first."""
        with self._turn:
            if self._connection is None:
                raise LinkError("the connection to the broker broke")
            self._connection.ask(lambda client: client.publish(topic, payload, qos=1).mid)

    def post(self, topic: str, payload: str) -> None:
        """Send a message to be retained, without waiting. Any thread may, also in `on_message`."""
        if connection := self._connection:
            connection.client.publish(topic, payload, retain=True)

    def close(self, *, keep_will: bool) -> None:
        """Disconnect until the next `sync`. The broker sends a will that is kept."""
        with self._turn:
            if self._closed:
                self._closed.set()
            if self._connection:
                self._connection.end(politely=not keep_will)
            self._connection = self._closed = None

    def _keep(self, closed: threading.Event) -> None:
        while not closed.wait(_RETRY_S):
            with self._turn, suppress(LinkError):
                if not closed.is_set() and (not self._connection or self._connection.is_lost):
                    self._connect()

    def _connect(self) -> None:
        if self._closed is None:
            self._closed = threading.Event()
            threading.Thread(target=self._keep, args=(self._closed,), daemon=True).start()
        # A new client each time: paho's own reconnection would send unconfirmed commands again.
        client = Client(CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False)
        if self._link.username:
            client.username_pw_set(self._link.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self.will:
            client.will_set(self.will[0], self.will[1], qos=1, retain=self.will[2])
        client.on_message = self._hear
        if self._connection:
            self._connection.end(politely=False)
            self.breaks += 1
        self._connection = None
        self._connection = connection = _Connection(client, self._link)
        self._on_connect()
        if self._topics:
            connection.ask(lambda _: client.subscribe([(each, 0) for each in self._topics])[1])
            connection.ask(_nothing)  # retained messages follow the subscription's answer

    def _hear(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        if len(message.payload) <= _LARGEST_PAYLOAD:
            text = message.payload.decode("utf-8-sig", errors="replace")
            self._on_message(message.topic, text, bool(message.retain))


class _Connection:
    """One connection, which ends at its first failure."""

    def __init__(self, client: Client, link: MqttLink) -> None:
        self.client, self._timeout_s = client, link.timeout_s
        host, port = link.server
        self._where = f"the broker at {host}:{port}"
        self._changed = threading.Condition()
        self._answered: set[int] = set()
        self._fault = ""
        client.on_connect = lambda *args: self._note(_CONNECT, [args[3]], "the connection")
        client.on_subscribe = lambda _c, _d, mid, codes, _p: self._note(mid, codes, "a topic")
        client.on_unsubscribe = client.on_publish = lambda _c, _d, mid, *_: self._note(mid, [], "")
        client.on_disconnect = lambda *_: self._fail("closed the connection")
        client.connect_timeout = link.timeout_s
        try:
            client.connect(host, port, _KEEPALIVE_S)
        except (OSError, ValueError) as error:
            raise LinkError(f"cannot reach {self._where}: {cause_of(error)}") from None
        self._socket = cast(socket.socket, client.socket())
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.ask(_start)

    @property
    def is_lost(self) -> bool:
        return bool(self._fault)

    def ask(self, send: Callable[[Client], int | None]) -> None:
        """Send a request, which returns its number, and wait for the answer with that number."""
        with self._changed:
            self._answered.clear()
        number = None if self._fault else send(self.client)
        with self._changed:
            self._changed.wait_for(lambda: self._fault or number in self._answered, self._timeout_s)
            if number in self._answered:
                return
        self._fail("gives no answer in time")
        self.end(politely=False)
        raise LinkError(f"{self._where} {self._fault}")

    def end(self, *, politely: bool) -> None:
        if politely and not self._fault:
            self.client.disconnect()
            with self._changed:
                self._changed.wait_for(lambda: self._fault, self._timeout_s)
        with suppress(OSError):
            # The plain socket's method, since that of TLS would pull its state from paho's thread.
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)
        self._fail("closed the connection")
        # paho frees its own sockets only with the client, which these would keep in a cycle.
        for event in ("connect", "subscribe", "unsubscribe", "publish", "disconnect", "message"):
            setattr(self.client, f"on_{event}", None)

    def _note(self, number: int, codes: list[Any], asked: str) -> None:
        with self._changed:
            if refusal := next((code for code in codes if code.is_failure), None):
                self._fail(f"refuses {asked}: {str(refusal).lower()}")
            else:
                self._answered.add(number)
                self._changed.notify_all()

    def _fail(self, fault: str) -> None:
        with self._changed:
            self._fault = self._fault or fault
            self._changed.notify_all()


def _start(client: Client) -> int:
    client.loop_start()
    return _CONNECT


def _nothing(client: Client) -> int | None:
    """Send a request that reaches no device. A broker answers it after all that came before."""
    return client.unsubscribe("heatlab/none")[1]
