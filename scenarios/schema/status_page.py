"""The `[live.status]` table."""

from typing import Annotated

from pydantic import Field

from heatlab.twin.settings import Settings

TOKEN_VARIABLE = "HEATLAB_TOKEN"


class StatusPage(Settings):
    """The status page and the health route. They listen on 127.0.0.1 alone."""

    enabled: bool = True
    """Whether to serve them."""
    port: int = Field(default=8765, ge=0, le=65535)
    """The port; 0 takes any free one."""
    hosts: list[Annotated[str, Field(pattern=r"^[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?$")]] = Field(
        default=[], max_length=20
    )
    """Host names, without a port, under which a reverse proxy of yours passes the page on."""
