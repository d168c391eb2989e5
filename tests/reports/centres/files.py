"""Small files in the centres' layouts: one aircraft that climbs at 10 m/s, and then a sonde."""

import numpy as np
import pandas as pd
import pytest

netCDF4 = pytest.importorskip("netCDF4")

FILL = np.float32(-3.3687953e38)
START = 1706014800  # 2024-01-23 13:00
TIMES = pd.date_range("2024-01-23 13:00Z", periods=4, freq="min").tolist()
IDS = ["EU0001"] * 4 + ["72469"]
HEIGHTS = [1000.1, 1600.1, 2200.1, 2800.1, 1700.0]
PRESSURES = [89870.0, 83520.0, 77540.0, 71910.0, 82500.0]
LATITUDES = [48.52, 48.58, 48.64, 48.7, 39.75]
TEMPERATURES = [281.6, 277.7, 273.8, 269.9, 275.0]


def write_netcdf(path, variables, *, rows="Location", model="NETCDF4", **attributes):
    """Names may be paths, values `(values, unit)`, and None is the fill value."""
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.setncatts(attributes)
        for name, given in variables.items():
            values, unit = given if isinstance(given, tuple) else (given, None)
            if rows not in file.dimensions:
                file.createDimension(rows, len(values))
                file.createDimension("letters", 20)
            if isinstance(values[0], bytes):
                variable = file.createVariable(name, "S1", (rows, "letters"))
                variable[:] = np.array(values, "S20").view("S1").reshape(-1, 20)
            elif isinstance(values[0], str):
                variable = file.createVariable(name, str, (rows,))
                variable[:] = np.array(values, object)
            elif isinstance(values[0], int):
                variable = file.createVariable(name, "i8" if model == "NETCDF4" else "i4", (rows,))
                variable[:] = values
            else:
                variable = file.createVariable(name, "f4", (rows,), fill_value=FILL)
                variable[:] = [FILL if value is None else value for value in values]
            if unit:
                variable.units = unit
    return path


def ioda_variables(**changes):
    """Changes are named as `MetaData_height`, and None removes a variable."""
    variables = {
        "MetaData/stationIdentification": IDS,
        "MetaData/dateTime": (
            [START + 60 * n for n in range(5)],
            "seconds since 1970-01-01T00:00Z",
        ),
        "MetaData/height": (HEIGHTS, "m"),
        "MetaData/pressure": (PRESSURES, "Pa"),
        "MetaData/latitude": LATITUDES,
        "MetaData/longitude": [356.25] * 5,
        "ObsValue/airTemperature": (TEMPERATURES, "K"),
        "ObsValue/windEastward": [3.0] * 5,
        "ObsValue/windNorthward": [4.0] * 5,
        "ObsType/airTemperature": [133, 133, 431, 133, 120],
    }
    variables |= {name.replace("_", "/", 1): values for name, values in changes.items()}
    return {name: values for name, values in variables.items() if values is not None}


def gsi_variables(**changes):
    return {
        "Station_ID": [name.ljust(8).encode() for name in IDS],
        "Observation_Class": [b"      t"] * 5,
        "Observation_Type": [133, 133, 133, 133, 132],
        "Time": [-2.0, -1.98333, -1.96667, -1.95, 0.0],
        "Height": HEIGHTS,
        "Pressure": [pressure / 100 for pressure in PRESSURES],
        "Latitude": LATITUDES,
        "Longitude": [356.25] * 5,
        "Observation": TEMPERATURES,
        "Obs_Minus_Forecast_unadjusted": [0.5] * 5,
        "Obs_Minus_Forecast_adjusted": [0.1] * 5,
        "Prep_QC_Mark": [1.0, 3.0, 13.0, 2.0, 1.0],
        "Data_Vertical_Velocity": [9.5, 1e11, -9.99e9, 10.5, -9.99e9],
    } | changes


def odb_table(**changes):
    """Three rows for each report. Changes are named as `stalt_hdr`."""
    header = {
        "statid@hdr": IDS,
        "obstype@hdr": [2, 2, 2, 2, 5],
        "date@hdr": [20240123] * 5,
        "time@hdr": [0, 100, 200, 300, 0],
        "lat@hdr": LATITUDES,
        "lon@hdr": [-3.75] * 5,
        "vertco_type@body": [1] * 5,
        "vertco_reference_1@body": PRESSURES,
    } | {"@".join(name.rsplit("_", 1)): values for name, values in changes.items()}
    table = pd.DataFrame({name: np.repeat(v, 3) for name, v in header.items() if v is not None})
    table["varno@body"] = [2, 3, 4] * 5
    table["obsvalue@body"] = np.ravel([[kelvin, 3.0, 4.5] for kelvin in TEMPERATURES])
    table["fg_depar@body"] = [0.25, 1.5, 1.5] * 5
    table["biascorr@body"] = [0.5, 0.0, 0.0] * 5
    table["datum_status@body"] = np.repeat([1, 4, 12, 1, 1], 3)
    return table


def write_odb(path, table, **options):
    pytest.importorskip("pyodc").encode_odb(table, str(path), **options)
    return path


def with_estimates(reports):
    """As `recover` would give, but for a last row that has none."""
    steps = np.append(np.arange(len(reports) - 1.0), np.nan)
    columns = {"vertical_speed": 10 + steps, "vertical_speed_sd": 0.5 + steps}
    columns |= {"airspeed": 100 + steps, "airspeed_sd": 2 + steps, "time_offset": steps - 0.75}
    return reports.assign(**columns)
