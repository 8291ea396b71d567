import numpy as np
import pytest

from bms_hil.experiments.aged_discharges import random_trials, simulate, simulate_with_progpy


@pytest.mark.parametrize(("euler_s", "outside"), [(2.0, False), (1.0, True)])
def test_the_vectorised_cells_stay_within_5_mv_of_progpy(euler_s, outside):
    trials = random_trials(np.random.default_rng(1), np.array([0, 2, 5, 11]), outside)
    loads_a, voltages_v = simulate(trials, 2.9, euler_s)
    for row in range(4):
        load_a, voltage_v = simulate_with_progpy(trials, row, 3.0, euler_s)
        assert voltage_v[-1] <= 3.0 < voltage_v[:-1].min()
        assert loads_a[row, : len(load_a)] == pytest.approx(load_a)
        assert np.abs(voltages_v[row, : len(voltage_v)] - voltage_v).max() < 0.005


def test_cells_outside_the_range_are_at_most_a_tenth_outside():
    trials = random_trials(np.random.default_rng(0), np.zeros(300, int), outside=True)
    charge_c_rate, ohm = trials.mobile_charge_a_s, trials.resistance_ohm
    assert ((charge_c_rate < 5000) | (charge_c_rate > 8000) | (ohm < 0.017215) | (ohm > 0.45)).all()
    assert charge_c_rate.min() >= 4500 and charge_c_rate.max() <= 8800 and ohm.max() <= 0.495
