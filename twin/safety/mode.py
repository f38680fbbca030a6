"""What the operator may ask of a lab. It stands alone, so that `heatlab switch` imports little."""

from typing import Literal

Mode = Literal["stop", "shadow", "control"]
