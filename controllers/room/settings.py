"""The settings of the planner and of the learners."""

import json
from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from heatlab.twin.core.settings import Settings

_OF_SHAPING = ("shaping_minutes", "shaping_temperatures")
_OF_ELMS = ("elm_members", "elm_regularisation")
_OF_DRAWS = ("virtual_draws", "virtual_radius")
_OF_TREES = ("trees", "tree_min_split", "tree_fitting", *_OF_DRAWS, *_OF_SHAPING)
_OF_THE_GRID = (
    "indoor_nodes",
    "memory_nodes",
    "forecast_memory",
    "start_reluctance",
    "virtual_weight",
    "exploration_risk",
)


class PlanningSettings(Settings):
    """Fit a two-node room to the measurements, estimate its hidden mass, and plan on it."""

    history_days: int = Field(default=14, ge=2, le=366)
    """The most days of measurements that are kept. The time of a replan grows with it."""
    horizon_hours: int = Field(default=24, ge=1, le=36)
    """How far a plan looks ahead. Q-iteration runs once for each step of it."""
    indoor_nodes: int = Field(default=64, ge=4, le=256)
    """The grid's nodes along the indoor temperature."""
    memory_nodes: int = Field(default=48, ge=2, le=128)
    """The grid's nodes along the second temperature: the hidden mass, or a learner's memory."""
    forecast_memory: float = Field(default=0.7, ge=0, le=1)
    """On the grid, the weight of each earlier forecast beside the next; 0 uses the newest alone."""
    start_reluctance: float = Field(default=0, ge=0, le=100)
    """On the grid, what a start must save beyond its cost, in costs of a step of heating."""


class LearnerSettings(PlanningSettings):
    """Model-assisted batch reinforcement learning. The defaults are the method as published."""

    history_days: int = Field(default=12, ge=2, le=366)
    """The most days of measurements that are kept. The time of a replan grows with it."""
    horizon_hours: int = Field(default=8, ge=1, le=36)
    """How far a plan looks ahead. Fitted Q-iteration runs once for each step of it."""
    q_function: Literal["trees", "grid"] = "trees"
    """One Q-function on extra-trees, or one for each step on a grid along the forecast."""
    memory: Literal["none", "running-mean", "filter"] = "none"
    """How past measurements enter the grid's state: as their mean, or by a Kalman filter."""
    memory_minutes: float = Field(default=90, ge=5, le=10_000)
    """The time constant of the running mean."""
    support: Literal["elm", "linear+elm", "grey-box", "grey-box+elm"] = "elm"
    """The support model. After a `+`, the ELMs learn what the first part leaves over."""
    elm_members: int = Field(default=40, ge=1, le=200)
    """The number of extreme learning machines in the support model."""
    elm_regularisation: float = Field(default=100, ge=1e-3, le=1e6)
    """The constant C of their ridge regression; a larger one penalises less."""
    virtual_tuples: int = Field(default=576, ge=0, le=100_000)
    """The most virtual tuples in a batch (n). With 0 there is no support model: plain BRL.
    On the grid, any other number gives one for each node, action and step."""
    virtual_weight: float = Field(default=1000, ge=1e-3, le=1e9)
    """On the grid, how many measured tuples a node's virtual tuple counts as."""
    virtual_draws: int = Field(default=5000, ge=1, le=1_000_000)
    """The most random states and actions that are tried as virtual tuples (H)."""
    virtual_radius: float = Field(default=0.2, ge=0, le=10)
    """A virtual tuple is farther than this (r) from all measured ones; features span 0 to 1."""
    trees: int = Field(default=20, ge=1, le=200)
    """The number of extremely randomized trees that hold the Q-function."""
    tree_min_split: int = Field(default=5, ge=2, le=1000)
    """The fewest tuples that a tree still splits."""
    tree_fitting: Literal["rolling", "refit"] = "rolling"
    """`rolling` regrows one tree an iteration; `refit` all of them, with scikit-learn, slowly."""
    shaping: bool = True
    """Whether the policy is shaped so that it never asks for more heat in a warmer room."""
    shaping_minutes: int = Field(default=30, ge=15, le=480)
    """The spacing in time of the shaping's membership functions."""
    shaping_temperatures: int = Field(default=13, ge=2, le=61)
    """The number of the shaping's membership functions across the comfort band."""
    exploration: float = Field(default=0.4, ge=0, le=1)
    """The share of steps that a coin decides on the first day (ε₀)."""
    exploration_days: float = Field(default=4, gt=0, le=1000)
    """After this many days (ς) that share is halved; after twice as many it is a third."""
    exploration_risk: float = Field(default=1, ge=0, le=1)
    """On the grid, the coin only decides where the worse action loses at most this share of the
    cost of a step of heating. With 1 it decides anywhere."""

    @model_validator(mode="after")
    def _parts_fit_together(self) -> Self:
        if self.q_function == "trees" and (self.memory, self.support) != ("none", "elm"):
            raise ValueError('q_function = "trees" needs memory = "none" and support = "elm"')
        if "grey-box" in self.support and self.memory != "filter":
            raise ValueError(f'support = "{self.support}" needs memory = "filter"')
        return self

    def slips(self) -> Iterator[tuple[str, str]]:
        """Yield the settings that are off their defaults, and that the chosen method ignores."""
        defaults, on_grid = type(self)(), self.q_function == "grid"
        ignored_by = {
            "q_function": _OF_TREES if on_grid else _OF_THE_GRID,
            "memory": () if self.memory == "running-mean" else ("memory_minutes",),
            "support": () if "elm" in self.support else _OF_ELMS,
            "virtual_tuples": ()
            if self.virtual_tuples
            else (*_OF_ELMS, *_OF_DRAWS, "virtual_weight"),
            "shaping": () if self.shaping else _OF_SHAPING,
            "exploration": () if self.exploration else ("exploration_days", "exploration_risk"),
        }
        causes = {key: choice for choice, keys in reversed(ignored_by.items()) for key in keys}
        for key, choice in causes.items():
            if getattr(self, key) != getattr(defaults, key):
                chosen = json.dumps(getattr(self, choice))
                yield key, f"this has no effect with {choice} = {chosen}; leave it out"
        if (
            on_grid
            and defaults.virtual_tuples
            and self.virtual_tuples not in (0, defaults.virtual_tuples)
        ):
            yield "virtual_tuples", 'with q_function = "grid" only 0 has an effect; leave it out'
