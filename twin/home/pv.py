"""A PV array: from the weather's horizontal irradiance to AC power, through pvlib.

Most irradiance comes as means of an hour. Set against the sun of a single step, such a mean would
be a blinding beam at sunrise. So each hour's light is set against the sun's path over that hour.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from heatlab.twin.core.arrays import Floats, Ints, at_least, at_most
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import HOUR_S

_BLOCK_HOURS = 16 * 24  # pvlib takes milliseconds for a call of any size
_MOMENTS = 4  # at which the sun is placed in each hour
_CLEARNESS = np.linspace(0, 1, 51)  # irradiance, as a share of that above the atmosphere
_CLEAREST = 0.8  # the most of the beam that passes one air mass
_KEPT = 0.86  # after wiring, dirt and inverter, as PVGIS assumes
_POWER_PER_K = -0.004  # crystalline silicon
_WARMING_K_M2_W = 1 / (25 + 6.84)  # Faiman's model with pvlib's defaults, in a wind of 1 m/s


class PvArray(Settings):
    """What an owner knows of a PV array."""

    peak_w: float = Field(default=5000, gt=0, le=1e6)
    """The panels' rated power."""
    tilt_deg: float = Field(default=35, ge=0, le=90)
    """Their slope: 0 is flat."""
    azimuth_deg: float = Field(default=180, ge=0, le=360)
    """Where they face: 90 is east, 180 south and 270 west."""
    latitude: float = Field(default=50.8, ge=-90, le=90)
    """Their place, in degrees north. The default is that of the weather, or else Brussels."""
    longitude: float = Field(default=4.35, ge=-180, le=180)
    """The same in degrees east."""

    @property
    def plane(self) -> "Plane":
        return Plane(self.latitude, self.longitude, self.tilt_deg, self.azimuth_deg)

    def power_w(self, times_s: Ints, ghi_w_m2: Floats, outdoor_c: Floats) -> Floats:
        """Return the AC power to expect in the steps at `times_s`, in this weather.

        >>> noon_s = np.array([1_742_470_200])  # on 20 March
        >>> PvArray(peak_w=5000).power_w(noon_s, np.array([600.0]), np.array([10.0])).round(-2)
        array([3600.])
        """
        return self.peak_w * share_of_peak(self.plane.over(times_s, ghi_w_m2), outdoor_c)


class Plane(NamedTuple):
    """Where panels are, and how they face."""

    latitude: float
    longitude: float
    tilt_deg: float
    azimuth_deg: float

    def irradiance_w_m2(self, time_s: int, ghi_w_m2: float) -> float:
        """Return the light that enters the panels in one step."""
        if ghi_w_m2 <= 0:
            return 0.0
        block, hour = divmod(time_s // HOUR_S, _BLOCK_HOURS)
        return float(_light(self, block).on_plane_w_m2(hour, ghi_w_m2))

    def over(self, times_s: Ints, ghi_w_m2: Floats) -> Floats:
        """Return the same for many steps."""
        blocks, hours = np.divmod(times_s // HOUR_S, _BLOCK_HOURS)
        on_plane_w_m2 = np.empty(len(times_s))
        for block in np.unique(blocks).tolist():
            at = blocks == block
            on_plane_w_m2[at] = _light(self, block).on_plane_w_m2(hours[at], ghi_w_m2[at])
        return on_plane_w_m2


def share_of_peak(on_plane_w_m2: Any, outdoor_c: Any) -> Any:
    """Return AC power as a share of the rated power, by the PVWatts model."""
    cell_c = outdoor_c + _WARMING_K_M2_W * on_plane_w_m2
    return at_most(_KEPT * on_plane_w_m2 / 1000 * (1 + _POWER_PER_K * (cell_c - 25)), 1.0)


class _Light(NamedTuple):
    """For each hour of a block, what a plane makes of horizontal irradiance."""

    top_w_m2: Floats  # on a horizontal plane above the atmosphere
    gain: Floats  # light on the plane over that on the ground, by hour and clearness

    def on_plane_w_m2(self, hour: Any, ghi_w_m2: Any) -> Any:
        ghi_w_m2 = at_least(ghi_w_m2, 0.0)
        place = at_most(ghi_w_m2 / self.top_w_m2[hour], 1 - 1e-9) * (len(_CLEARNESS) - 1)
        below = np.int64(place)
        low, high = self.gain[hour, below], self.gain[hour, below + 1]
        beyond_w_m2 = at_least(ghi_w_m2 - self.top_w_m2[hour], 0.0)
        gain = low + (high - low) * (place - below)
        return gain * (ghi_w_m2 - beyond_w_m2) + self.gain[hour, 0] * beyond_w_m2


@lru_cache(maxsize=256)
def _light(plane: Plane, block: int) -> _Light:
    from pvlib import atmosphere, iam, irradiance  # slow to import

    zenith, azimuth, normal_w_m2 = _sun(plane.latitude, plane.longitude, block)
    height = np.maximum(np.cos(np.radians(zenith)), 0)
    top_w_m2 = np.maximum((normal_w_m2 * height).mean(axis=1), 1e-6)
    # Erbs's diffuse share depends on clearness alone, so any day's overhead sun will do to ask it.
    overhead_w_m2 = np.maximum(_CLEARNESS, 1e-9) * irradiance.get_extra_radiation(1)
    beam = 1 - irradiance.erbs(overhead_w_m2, 0.0, 1)["dhi"] / overhead_w_m2
    # No beam outdoes a clear sky's, which fades with air mass as in Meinel's model. More light
    # than that has come by way of clouds, or is a clock's error.
    air_mass = atmosphere.get_relative_airmass(np.minimum(zenith, 90))
    clear_w_m2 = (normal_w_m2 * height * _CLEAREST ** (air_mass**0.678)).mean(axis=1)
    beam = np.minimum(beam, (clear_w_m2 / top_w_m2)[:, None] / np.maximum(_CLEARNESS, 1e-9))

    angle = irradiance.aoi(plane.tilt_deg, plane.azimuth_deg, zenith, azimuth)
    facing = np.maximum(np.cos(np.radians(angle)), 0) * iam.martin_ruiz(angle) * (height > 0)
    # Below 5 degrees, haze and the neighbours' roofs take the beam.
    beam_gain = facing.mean(axis=1) / np.maximum(height.mean(axis=1), np.sin(np.radians(5)))
    # After Hay and Davies, the clearer the sky, the more of its light comes from around the sun.
    from_sun = beam + (1 - beam) * beam * _CLEARNESS
    sky = irradiance.isotropic(plane.tilt_deg, 1 - from_sun)
    ground = irradiance.get_ground_diffuse(plane.tilt_deg, 1.0, albedo=0.2)
    return _Light(top_w_m2, beam_gain[:, None] * from_sun + sky + ground)


@lru_cache(maxsize=32)
def _sun(latitude: float, longitude: float, block: int) -> tuple[Floats, Floats, Floats]:
    """Return the sun's zenith, azimuth and strength, with a row of moments for each hour."""
    import pandas as pd
    from pvlib import irradiance, solarposition

    hours = block * _BLOCK_HOURS + (np.arange(_BLOCK_HOURS * _MOMENTS) + 0.5) / _MOMENTS
    times = pd.to_datetime(np.round(hours * HOUR_S).astype(np.int64), unit="s", utc=True)
    sun = solarposition.spa_python(times, latitude, longitude)
    day = times.day_of_year.to_numpy()
    found = sun["apparent_zenith"], sun["azimuth"], irradiance.get_extra_radiation(day)
    zenith, azimuth, normal_w_m2 = (np.reshape(np.array(each), (-1, _MOMENTS)) for each in found)
    return zenith, azimuth, normal_w_m2
