"""State of energy and state of power, against the circuit that they abridge."""

from itertools import chain

import numpy as np
import pytest

from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.loads.profiles import drive
from bms_hil.plants.ecm import EcmPlant
from bms_runtime import Estimator, InputError, Sample
from bms_runtime.power.sop import Pulse
from helpers import assert_refused, bms


def cycle(cell, ambient_c):
    cycler = Cycler(EcmPlant(cell.profile, ambient_c=ambient_c), Sensor(), np.random.default_rng(0))
    return chain(cycler.discharge(drive(cycler.rng, 1.5, 2, 300), 2, 2.5), cycler.rest(600, 30), cycler.charge(1, 10))


def test_a_pulse_is_the_ekf_s_own_circuit(cell):
    estimator = Estimator(cell)
    for _, sample in zip(range(300), cycle(cell, 5), strict=False):
        estimator.step(sample)
    ekf = estimator.pipeline.soc.ekf
    pulse = Pulse(cell.profile, ekf, 5.0)
    for soc in (0.02, 0.5, 0.99):
        for c_rate in (-10.0, -0.5, 0.0, 4.0):
            after_soc = soc + c_rate * 10 / 3600 / ekf.capacity(cell.profile)
            wanted_v = ekf.voltage_v(cell.profile, after_soc, ekf.ecm_state.after(c_rate, 10), 5.0)
            wanted_v -= ekf.voltage_v(cell.profile, soc, ekf.ecm_state, 5.0)
            assert pulse.step_v(soc, pulse.start_v(soc), c_rate) == pytest.approx(wanted_v, abs=1e-9)


@pytest.mark.parametrize("ambient_c", [2, 25])
def test_what_is_kept_between_samples_is_close_to_working_it_out_each_time(cell, ambient_c):
    thrifty, eager = (Estimator(cell, limits={"max_discharge_a": 20}) for _ in range(2))
    held = 0
    for sample in cycle(cell, ambient_c):
        eager.pipeline.power.expire()
        kept = thrifty.step(sample)
        fresh = eager.step(sample)
        held += thrifty.pipeline.power.shares != eager.pipeline.power.shares
        assert (kept.max_charge_a, kept.max_discharge_a) == pytest.approx(
            (fresh.max_charge_a, fresh.max_discharge_a), rel=0.02, abs=0.1
        )
        assert kept.energy_wh == pytest.approx(fresh.energy_wh, rel=0.01, abs=0.1)
        assert (kept.time_to_full_s or 0) == pytest.approx(fresh.time_to_full_s or 0, rel=0.06, abs=120)
    assert held > 300


def test_a_restored_pack_has_the_safe_currents_of_its_own_limits(cell):
    modest = Estimator(cell)
    assert modest.step(Sample(0, 3.6, 0, 25)).max_discharge_a == 9
    bold = Estimator(cell, limits={"max_discharge_a": 500})
    bold.restore_state(modest.dump_state())
    assert 9 < bold.step(Sample(1, 3.6, 0, 25)).max_discharge_a < 200


def test_bad_limits_are_refused(cell, log):
    with pytest.raises(InputError, match=r"max_amps.*choose from min_cell_v"):
        Estimator(cell, limits={"max_amps": 3})
    assert_refused(bms("replay", log, "--cell", "lg-hg2", "--limit", "20"), "max_discharge_a=20")
    assert_refused(bms("replay", log, "--cell", "lg-hg2", "--limit", "max_charge_a=-1"), "limits.max_charge_a")
