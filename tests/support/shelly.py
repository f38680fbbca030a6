"""A stand-in for a Shelly relay with a meter and a thermometer, built from its RPC docs."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


class Shelly:
    """`keys` point the example's lab at it. Its attributes can give it faults."""

    def __init__(self, **faults):
        self.indoor_c, self.heater_w, self.has_timer, self.obeys_off = 20.5, 1500.0, True, True
        vars(self).update(faults)
        self.commands, self._on, self._flips_s = [], False, None

    @property
    def on(self):
        if self._flips_s is not None and time.monotonic() >= self._flips_s:
            self._on, self._flips_s = not self._on, None
        return self._on

    def answer(self, method, params):
        if method == "Temperature.GetStatus":
            return {"id": params["id"], "tC": self.indoor_c}
        was_on = self.on
        if method == "Switch.GetStatus":
            return {"id": params["id"], "output": was_on, "apower": self.heater_w * was_on}
        assert method == "Switch.Set"
        self.commands.append(params)
        if params["on"] or self.obeys_off:
            after_s = self.has_timer and params.get("toggle_after")
            self._on, self._flips_s = params["on"], time.monotonic() + after_s if after_s else None
        return {"was_on": was_on}

    def __enter__(self):
        shelly = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                url = urlsplit(self.path)
                params = {name: json.loads(value) for name, value in parse_qsl(url.query)}
                body = json.dumps(shelly.answer(url.path.removeprefix("/rpc/"), params))
                self.send_response(200)
                self.end_headers()
                self.wfile.write(body.encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        port = self._server.server_port
        self.keys = {"live.links.shelly.host": "127.0.0.1", "live.links.shelly.port": port}
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
