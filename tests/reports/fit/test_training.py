import numpy as np
import pytest

from jaxsplines.flights import JointParameters
from jaxsplines.reports import interpret_reports
from jaxsplines.reports._fit._training import _find_flights
from tests.reports.profiles.tables import flight


@pytest.mark.slow
def test_the_fit_sees_only_what_recover_would_use():
    table = flight(1 + 7.0 * np.arange(60)).assign(wind_quality="good", position_quality="good")
    table.loc[10, ["wind_speed", "wind_quality"]] = 99, "rejected"
    table.loc[20, ["latitude", "position_quality"]] = 50.1, "rejected"
    table.loc[30, "latitude"], table.loc[40, "wind_speed"], table.loc[50, "height"] = (
        10,
        999,
        20_000,
    )
    rng = np.random.default_rng(0)
    ((found,),) = _find_flights(interpret_reports(table), {}, JointParameters.default(), rng)
    assert len(found.time) == 59
    assert np.flatnonzero(np.isnan(found.wind_speed)).tolist() == [10, 40]
    assert np.flatnonzero(np.isnan(found.latitude)).tolist() == [20, 30]
    assert found.height == pytest.approx(500 + 10 * found.time)
