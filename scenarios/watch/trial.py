"""Where `scenarios/live/settings.py` still looks for the table of a trial."""

from heatlab.scenarios.proving.trial import Trial

__all__ = ["Trial"]
