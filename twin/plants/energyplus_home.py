"""An EnergyPlus building, with its own heating, as a home's plant."""

from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from heatlab.twin.core.errors import require
from heatlab.twin.core.time import STEP_S
from heatlab.twin.plants import energyplus_engine
from heatlab.twin.plants.energyplus import Idf
from heatlab.twin.plants.model_home import TABLE, Model, ModelHome, each_named, signal_of
from heatlab.twin.plants.room import Name


def _fields(name: str) -> list[str]:
    return [field.strip() for field in name.split(",")]


class IdfModel(Model):
    """`[home.plant_settings]` with `home.plant = "energyplus"`. It also takes a `curve`."""

    drop: list[Name] = Field(default=[], max_length=100)
    """Classes of objects to leave out, by their first letters, such as `PythonPlugin:`."""

    @model_validator(mode="after")
    def _are_its_names(self) -> Self:
        for key, name in each_named(self.inputs):
            if len(_fields(name)) != 3:
                raise ValueError(
                    f"inputs.{key} should be an actuator's name, type and control, such as "
                    f"'Living,Zone Temperature Control,Heating Setpoint'"
                )
        for key, name in each_named(self.outputs):
            if len(_fields(name)) != 2 and ("," in name or not key.endswith(("_w", "on"))):
                raise ValueError(
                    f"outputs.{key} should be a variable's key and name, such as 'Living,Zone Air "
                    f"Temperature', or for a power in watts a meter, such as 'Electricity:Facility'"
                )
        return self


class EnergyPlusHome(ModelHome):
    """It starts as the building's own control leaves it, after warming up and a day more."""

    table, engine, title = IdfModel, energyplus_engine.__name__, "EnergyPlus"
    _model: IdfModel

    def _prepare(self, file: Path) -> None:
        require("pyenergyplus", extra="energyplus", purpose='home.plant = "energyplus"')
        self._idf = Idf.read(file, f"{TABLE}.file")
        self._outputs.append(("outdoor_c", 1.0, 0.0, False))
        self._counts["outdoor_c"] = self._counts.get("outdoor_c", 0) + 1

    def _order(self, folder: Path) -> dict[str, Any]:
        model, days = self._model, self._days()
        self._idf.lay_out(folder, days, [], tuple(kind.lower() for kind in model.drop))
        outputs = [_fields(name) for _, name in each_named(model.outputs)]
        return {
            "inputs": [_fields(name) for _, name in each_named(model.inputs)],
            "outputs": [*outputs, energyplus_engine.OUTDOOR],
            "lead_steps": days.lead_steps,
            "hold": None,
            "only_check": False,
        }

    def _reading(self, key: str, name: str) -> tuple[str, float, float, bool]:
        if "," not in name:  # a meter holds the joules of the step
            return signal_of(key), 1 / STEP_S, 0.0, False
        return super()._reading(key, name)
