import numpy as np
import pandas as pd
import pvlib
import pytest

from heatlab.twin.core.time import step_times
from heatlab.twin.home.pv import PvArray

TIMES_S = step_times(1_742_428_800, 288)  # 20 March 2025
pytestmark = pytest.mark.filterwarnings("ignore:.*dayofyear")  # within pvlib


def by_pvlib(array, times_s):
    """A clear day, each step with its own sun and irradiance."""
    times = pd.to_datetime(times_s + 150, unit="s", utc=True)
    place = pvlib.location.Location(array.latitude, array.longitude)
    sun = place.get_solarposition(times)
    ghi = pvlib.clearsky.haurwitz(sun["apparent_zenith"])["ghi"]
    parts = pvlib.irradiance.erbs(ghi, sun["zenith"], times)
    angles = array.tilt_deg, array.azimuth_deg, sun["apparent_zenith"], sun["azimuth"]
    top = pvlib.irradiance.get_extra_radiation(times)
    light = pvlib.irradiance.get_total_irradiance(
        *angles, parts["dni"], ghi, parts["dhi"], top, albedo=0.2, model="haydavies"
    )
    entering = light["poa_direct"] * pvlib.iam.martin_ruiz(pvlib.irradiance.aoi(*angles))
    entering += light["poa_diffuse"]
    cell_c = pvlib.temperature.faiman(entering, 10)
    power_w = 0.86 * pvlib.pvsystem.pvwatts_dc(entering, cell_c, array.peak_w, -0.004)
    return ghi.to_numpy(), power_w.fillna(0).to_numpy()


def hourly(values):
    return values.reshape(-1, 12).mean(axis=1)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"tilt_deg": 0},
        {"tilt_deg": 45, "azimuth_deg": 90},
        {"tilt_deg": 90, "azimuth_deg": 250},
        {"latitude": -33.9, "longitude": 151.2, "azimuth_deg": 0},
    ],
)
@pytest.mark.parametrize("day", [-80, 0, 90])
def test_held_hourly_irradiance_gives_what_pvlib_makes_of_each_step(keys, day):
    array, times_s = PvArray(**keys), TIMES_S + day * 86_400
    ghi_w_m2, expected_w = by_pvlib(array, times_s)
    found_w = array.power_w(times_s, np.repeat(hourly(ghi_w_m2), 12), np.full(288, 10.0))
    assert found_w.sum() == pytest.approx(expected_w.sum(), rel=0.05)
    assert hourly(found_w) == pytest.approx(hourly(expected_w), abs=0.05 * array.peak_w)


def test_light_at_the_wrong_time_is_no_blinding_beam():
    east = PvArray(tilt_deg=90, azimuth_deg=90)
    power_w = east.power_w(TIMES_S, np.full(288, 100.0), np.zeros(288))
    until_sunrise_w = power_w[: 6 * 12]  # it rises at 05:45
    assert 0 < until_sunrise_w.min() <= until_sunrise_w.max() < 0.1 * east.peak_w
    assert not east.power_w(TIMES_S, np.full(288, -3.0), np.zeros(288)).any()


def test_a_year_in_brussels_yields_what_belgian_roofs_do(shared_data):
    year, _ = pvlib.iotools.read_epw(next((shared_data / "weather").glob("*.epw")))
    times_s = year.index.as_unit("s").astype("int64").to_numpy()
    weather = (year[name].to_numpy(float) for name in ("ghi", "temp_air"))
    assert 900 < PvArray(peak_w=1000).power_w(times_s, *weather).sum() / 1e3 < 1150
