"""The `[objective]` table, which may name a series of extra cost."""

from heatlab.twin.feeds.series import NamedPrices
from heatlab.twin.rules.objective import Objective


class ObjectiveTable(Objective):
    """What counts beside the bill."""

    extra: NamedPrices | None = None
    """A series of extra cost per unit of electricity, such as a price on CO2, read like prices."""

    def rates(self) -> Objective:
        """Return what a controller may be told: no way to the series but the outlook."""
        return Objective(**self.model_dump(exclude={"extra"}))
