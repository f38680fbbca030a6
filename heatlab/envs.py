"""Importing this registers `heatlab/Room-v0`, `Home-v0` and `Fleet-v0` with Gymnasium."""

import gymnasium

for _name, _scenario in (("Room", "demo"), ("Home", "home")):
    gymnasium.register(
        f"heatlab/{_name}-v0",
        entry_point="heatlab:make_env",
        vector_entry_point="heatlab:make_env",
        kwargs={"scenario": _scenario},
    )
gymnasium.register(
    "heatlab/Fleet-v0", entry_point="heatlab:make_env", kwargs={"scenario": "street"}
)
