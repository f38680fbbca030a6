"""A device protocol of your own: a Shelly relay with a meter and a thermometer, over HTTP.

Try it with: heatlab check-device examples/mydevice.toml
"""

import httpx

import heatlab

# What each channel of the scenario is, in the RPC interface of Shelly's second generation.
CHANNELS = {
    "relay": ("Switch.GetStatus", 0, "output"),
    "meter": ("Switch.GetStatus", 0, "apower"),
    "thermometer": ("Temperature.GetStatus", 100, "tC"),
}


class MyDevice(heatlab.Device):
    """The relay itself counts the timer down, so it opens even if this computer dies."""

    fail_safes = ("timer",)

    def __init__(self, link, password=None):
        self.client = httpx.Client(
            base_url=f"http://{link.host}:{link.port}/rpc/",
            auth=httpx.DigestAuth("admin", password) if password else None,
            timeout=link.timeout_s,
            trust_env=False,
        )

    def read(self, channel):
        method, number, key = CHANNELS[channel]
        return self.call(method, id=number)[key]

    def switch(self, channel, on, timer_s):
        timer = {"toggle_after": timer_s} if timer_s else {}
        self.call("Switch.Set", id=CHANNELS[channel][1], on=on, **timer)

    def close(self):
        self.client.close()

    def call(self, method, **params):
        return self.client.get(method, params=params).raise_for_status().json()
