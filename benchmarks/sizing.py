"""Whether a home uses the yearly heat that it was given: python benchmarks/sizing.py YEAR.epw"""

import sys

from heatlab.scenarios.run.rollout import inputs_of, rolled_scores

HOUSES = (
    (40, 3000, "air"),
    (140, 3000, "floor"),
    (140, 14000, "radiators"),
    (400, 70000, "radiators"),
)


def main(weather: str) -> None:
    """Print each house's heat over a year of a weather file, under the unit's own control."""
    for floor_m2, heat_kwh, emitter in HOUSES:
        zone = {"floor_m2": floor_m2, "heat_kwh_year": heat_kwh, "emitter": emitter}
        keys = {"home.zones.house": zone, "home.pv": False, "weather.file": weather}
        keys |= {"days": 364, "controllers": ["thermostat"]}
        scores = rolled_scores(inputs_of("starter-home", keys))["thermostat"]
        used_kwh = scores["heat_kwh"] - scores["tank_heat_kwh"]
        print(
            f"{floor_m2} m², {emitter}, given {heat_kwh} kWh: used {used_kwh:.0f} "
            f"({used_kwh / heat_kwh - 1:+.0%}), too cold by {scores['too_cold_kh']:.1f} K·h"
        )


if __name__ == "__main__":
    main(sys.argv[1])
