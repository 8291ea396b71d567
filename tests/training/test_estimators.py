"""Training's estimator leaves out the forecasts, which must change nothing that training reads."""

import numpy as np
import pytest

from bms_runtime import Estimator, load_cell
from bms_runtime.eod.inputs import eod_inputs
from bms_runtime.eod.simulate import simulate
from bms_training.estimators import estimator_for


def tracked(estimate):
    return estimate.soc_lo, estimate.soc, estimate.soc_hi, estimate.soh, estimate.resistance_ohm


def forecast_inputs(estimator):
    simulation = simulate(estimator.pipeline.forecast_state(estimator.cell.profile), None)
    return simulation and eod_inputs(simulation)


@pytest.mark.parametrize("choice", [{"name": "samsung-30t"}, {"chemistry": "nmc", "capacity_ah": 3.0}])
def test_it_tracks_exactly_as_the_runtime_does(trips, choice):
    cell = load_cell(**choice)
    whole = Estimator(cell)
    lean = estimator_for(cell)
    forecasts = 0
    for row, moment in enumerate(moment for trip in trips[:3] for moment in trip):
        told = lean.step(moment.sample)
        assert tracked(told) == tracked(whole.step(moment.sample))
        assert not lean.pipeline.eod.has_forecast
        if row % 100 == 99 and whole.pipeline.eod.has_forecast:
            np.testing.assert_equal(forecast_inputs(lean), forecast_inputs(whole))
            forecasts += 1
    assert forecasts
