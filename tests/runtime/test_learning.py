"""A pack that is known only by its chemistry learns its curve, its full and its capacity, and judges its gaps."""

from functools import cache
from itertools import chain

import numpy as np
import pytest

from bms_bridge.sample import with_bms_soc
from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.experiments.service import random_service
from bms_hil.loads.profiles import drive
from bms_hil.plants.ecm import EcmPlant
from bms_runtime import Estimator, InputError, Sample, load_cell, read_log
from bms_runtime.soc.learning.tridiagonal import Tridiagonal
from helpers import HEADER, assert_refused, bms, estimates, rows_of, write_log

CAR = {"use": "car", "step_s": 60, "daily_charge": 0.6, "miss_chance": 0.0, "offset_c_rate": 0.0, "habit_soc": 1.0}


@cache
def service(chemistry, days=8, seed=0, **choices):
    return random_service(np.random.default_rng(seed), chemistry, days, **CAR | choices)


def cell_of(log, **options):
    return load_cell(
        **{"chemistry": log.chemistry, "capacity_ah": log.nominal_capacity_ah, "series": log.series} | options
    )


def column(rows, name):
    return np.array([getattr(row, name) for row in rows], float)


def later_error(rows, log):
    return np.abs(column(rows, "soc") - log.soc)[len(rows) // 2 :].mean()


@pytest.mark.parametrize(
    ("chemistry", "limit_v", "taper"), [("nmc", 4.1, "cv"), ("nmc", 4.28, "none"), ("lfp", 3.46, "none")]
)
def test_it_learns_its_own_full(chemistry, limit_v, taper):
    log = service(chemistry, limit_v=limit_v, taper=taper, charge_c_rate=0.2, imbalance_soc=0.0, capacity_spread=0.0)
    soc = column(estimates(cell_of(log), log.samples()), "soc")
    later = np.arange(len(soc)) > len(soc) / 2
    assert soc[later & (log.soc > 0.99)].mean() > 0.965
    assert soc[later & (np.abs(log.soc - 0.9) < 0.01)].mean() == pytest.approx(0.9, abs=0.05)


def test_a_habit_of_charging_to_80_per_cent_is_not_full():
    log = service("nmc", limit_v=4.2, habit_soc=0.8, full_every_days=0, start_soc=0.6)
    assert log.soc.max() < 0.83
    assert column(estimates(cell_of(log), log.samples()), "soc").max() < 0.92


def test_a_given_full_holds_from_the_first_sample():
    rested = Sample(0, 4.08, 0, 25)
    for choice in ({"chemistry": "nmc", "capacity_ah": 3}, {"name": "lg-hg2"}):
        assert Estimator(load_cell(**choice)).step(rested).soc < 0.94
        assert Estimator(load_cell(**choice, full_v=4.1)).step(rested).soc > 0.97
    with pytest.raises(InputError, match="per cell"):
        load_cell("lg-hg2", full_v=41)


def test_capacity_is_pooled_from_partial_cycles_and_moves_slowly():
    log = service("nmc", days=14, seed=1, limit_v=4.2, wear=0.2, lowest_soc=0.3)
    rows = estimates(cell_of(log), log.samples())
    soh = column(rows, "soh")[len(rows) // 2 :]
    assert log.soc.min() > 0.1 and log.soh[-1] < 0.87
    assert rows[0].soh is None and rows[-1].soh_method == "pooled"
    assert rows[-1].soh_lo < log.soh[-1] < rows[-1].soh_hi < 0.95 and np.ptp(soh) < 0.03


def test_one_charge_shows_the_capacity():
    cycler = Cycler(
        EcmPlant(load_cell("samsung-30t").profile, soc=0.1, capacity_ratio=0.8), Sensor(), np.random.default_rng(0)
    )
    last = estimates(load_cell(chemistry="nmc", capacity_ah=3), chain(cycler.rest(300, 30), cycler.charge(0.3, 30)))[-1]
    assert last.soh == pytest.approx(0.8, abs=0.05)


def test_the_learned_curve_is_nearer_the_truth_than_the_borrowed_one():
    true = load_cell("samsung-30t").profile
    cycler = Cycler(EcmPlant(true), Sensor(), np.random.default_rng(0))
    cell = load_cell(chemistry="nmc", capacity_ah=3)
    estimator = Estimator(cell)
    for sample in chain(cycler.discharge(drive(cycler.rng, 0.5, 10, 900), 10, 2.5), cycler.charge(0.5, 30)):
        estimator.step(sample)
    soc = np.linspace(0.1, 0.95, 30)
    borrowed_v, learned_v = (
        np.abs(one.profile.circuit.ocv_at_v(soc) - true.circuit.ocv_at_v(soc)).mean() for one in (cell, estimator.cell)
    )
    assert learned_v < borrowed_v / 2


def lfp_day(hidden_s=0.0):
    """A full charge and half a drive; a gap that may hide more driving; then a drive. With each sample, its SoC."""
    cycler = Cycler(EcmPlant(load_cell("a123-18650").profile, soc=0.8), Sensor(), np.random.default_rng(0))
    load = drive(cycler.rng, 0.4, 10, 900)
    before = [*cycler.charge(0.3, 30), *cycler.discharge(load, 10, 2.5, 0.8), *cycler.rest(120, 10)]
    if hidden_s:
        list(cycler.discharge(load, 10, 2.5, 0.45))
        list(cycler.rest(hidden_s, 600))
    after = [(sample, cycler.plant.soc) for sample in cycler.discharge(load, 10, 2.5, 0.35)]
    return before, after


@pytest.mark.parametrize("choice", [{"name": "a123-18650"}, {"chemistry": "lfp", "capacity_ah": 1.1}], ids=str)
@pytest.mark.parametrize("clock", ["runs on", "starts over"])
def test_a_reboot_on_the_plateau_costs_nothing(choice, clock):
    before, after = lfp_day()
    samples = [*before, *(sample for sample, _ in after)]
    at = len(before) + len(after) // 2
    unbroken = estimates(load_cell(**choice), samples)
    first = Estimator(load_cell(**choice))
    for sample in samples[:at]:
        first.step(sample)
    second = Estimator(load_cell(**choice))
    second.restore_state(first.dump_state())
    second.begin_log()
    second.note_silence(5)
    start_s = samples[at].time_s if clock == "starts over" else 0.0
    rows = [second.step(sample._replace(time_s=sample.time_s - start_s)) for sample in samples[at:]]
    assert np.abs(column(rows, "soc") - column(unbroken[at:], "soc")).max() < 0.02


def test_a_short_silence_does_not_cancel_a_long_one():
    estimator = Estimator(load_cell("lg-hg2"))
    before = [estimator.step(Sample(time_s, 3.8, -1.5, 25)) for time_s in range(10)][-1]
    estimator.note_silence(600)
    estimator.note_silence(5)
    after = estimator.step(Sample(615, 3.75, -1.5, 25))
    assert "after_gap" in after.status and after.cycles == before.cycles


def test_gaps_that_hide_trips_and_charges_are_told_from_rests():
    log = service("nmc", days=14, limit_v=4.2, sleeps=True, miss_chance=0.3)
    rows = estimates(cell_of(log), log.samples())
    gaps = np.flatnonzero(np.diff(log.time_s[:-10]) > 1800)
    gaps = gaps[gaps > len(rows) // 4]
    true, found = (soc[gaps + 10] - soc[gaps] for soc in (log.soc, column(rows, "soc")))
    moved = np.abs(true) > 0.1
    assert moved.sum() >= 3 and (~moved).sum() >= 10
    assert np.abs(found - true)[moved].mean() < 0.05 and np.abs(found - true)[~moved].mean() < 0.01


def test_a_bms_s_soc_helps_across_a_gap_unless_it_is_turned_off():
    before, after = lfp_day(hidden_s=6 * 3600)
    cell = load_cell(chemistry="lfp", capacity_ah=1.1)
    samples = [*before, *(with_bms_soc(sample, soc) for sample, soc in after)]
    helped, alone = (estimates(cell, samples, use_bms_soc=use)[len(before) :] for use in (True, False))
    errors = [np.abs(column(rows, "soc") - [soc for _, soc in after])[:30].mean() for rows in (helped, alone)]
    assert errors[0] < min(0.05, errors[1] / 2)
    blind = estimates(cell, [Sample(*sample) for sample in samples])[len(before) :]
    assert column(alone, "soc").tolist() == column(blind, "soc").tolist()


def test_a_bms_that_has_drifted_is_reported_and_not_followed(tmp_path):
    log = service("nmc", seed=2, limit_v=4.2)
    drift = np.linspace(0, 0.4, len(log.soc))
    table = np.column_stack([log.time_s, log.voltage_v, log.current_a, (log.soc - drift).clip(0, 1)])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header=HEADER + ",BMS SoC / 1", comments="")
    flags = ["--chemistry", "nmc", "--capacity", log.nominal_capacity_ah, "--series", log.series]
    for more in ([], ["--no-bms-soc"]):
        rows = rows_of(bms("replay", tmp_path / "log.csv", *flags, *more).stdout)
        drifted = np.array(["bms_soc_drifted" in row["status"] for row in rows])
        assert not drifted[drift < 0.05].any() and drifted[drift > 0.3].mean() > 0.9
        assert float(rows[-1]["bms_soc"]) == pytest.approx(table[-1, 3], abs=1e-6)
        assert float(rows[-1]["soc"]) == pytest.approx(log.soc[-1], abs=0.06)


@pytest.mark.parametrize(("true", "given"), [("lfp", "nmc"), ("nmc", "lfp"), ("lfp", "lco"), ("lfp", "lmo")])
def test_a_wrong_chemistry_is_a_mismatch(true, given):
    log = service(true, days=3)
    right, wrong = (estimates(cell_of(log, chemistry=name), log.samples()) for name in (true, given))
    assert np.mean(["model_mismatch" in row.status for row in right]) < 0.02
    assert np.mean(["model_mismatch" in row.status for row in wrong[len(wrong) // 2 :] if row.soc is not None]) > 0.8
    assert wrong[-1].soh is None or wrong[-1].soh_hi - wrong[-1].soh_lo > 0.1


def test_a_log_gives_the_same_rows_in_two_parts_as_in_one():
    log = service("lfp", days=3, sleeps=True)
    samples = list(log.samples())
    cell = cell_of(log)
    whole = estimates(cell, samples)
    at = int(np.diff(log.time_s).argmax()) + 3  # While a gap is being judged.
    first = Estimator(cell)
    for sample in samples[:at]:
        first.step(sample)
    second = Estimator(cell)
    second.restore_state(first.dump_state())
    assert list(map(second.step, samples[at:])) == whole[at:]


def test_any_other_cell_works_from_its_slow_discharge(tmp_path):
    def lto_v(soc):
        return 2.1 + 0.45 * soc + 0.1 * soc**4 - 0.5 * np.exp(-soc / 0.03)

    slow = [Sample(600 * row, lto_v(1 - row / 120), -1.0, 25) for row in range(121)]
    path = write_log(tmp_path / "slow.csv", slow)
    assert_refused(bms("replay", path, "--chemistry", "other", "--capacity", 20), "--ocv")
    cell = load_cell(chemistry="other", capacity_ah=20, ocv_log=path)
    soc = np.linspace(0.7, 0.3, 240)
    last = estimates(cell, [Sample(30 * row, lto_v(now) - 0.02, -4.0, 25) for row, now in enumerate(soc)])[-1]
    assert last.soc == pytest.approx(0.3, abs=0.04) and "model_mismatch" not in last.status
    assert last.eod_s == pytest.approx(0.3 * 5 * 3600, rel=0.2) and last.eod_method.startswith("circuit")


@pytest.mark.parametrize("chemistry", ["nmc", "lfp", "lead-acid"])
@pytest.mark.parametrize("wander_v", [0.002, 0.05, 0.3])
def test_senseless_samples_give_sound_bands_and_a_state_that_can_be_stored(chemistry, wander_v):
    rng = np.random.default_rng(0)
    cell = load_cell(chemistry=chemistry, capacity_ah=2)
    estimator = Estimator(cell)
    steps_s = rng.choice([0.01, 1, 30, 200, 1500, 4000, 1e9], 160, p=[0.1, 0.2, 0.4, 0.15, 0.08, 0.05, 0.02])
    voltages_v = cell.profile.full_v - 0.2 + rng.normal(0, wander_v, 160).cumsum()
    currents_a = np.repeat(rng.choice([0, 0.01, 1, 8], 40) * rng.normal(size=40), 4)
    for row, values in enumerate(zip(steps_s.cumsum(), voltages_v, currents_a, strict=True)):
        now = estimator.step(with_bms_soc(Sample(*values, rng.choice([-49, 25, 99])), np.float64(rng.random())))
        assert now.soc is None or 0 <= now.soc_lo <= now.soc <= now.soc_hi <= 1
        if row % 20 == 0:
            estimator.restore_state(estimator.dump_state())


def test_the_tridiagonal_solver_agrees_with_a_dense_one():
    rng = np.random.default_rng(0)
    beside = rng.uniform(-1, 1, 36)
    diagonal = rng.uniform(2, 3, 37)
    inverse = np.linalg.inv(np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1))
    column_ = rng.normal(size=(37, 1))
    chain_ = Tridiagonal(diagonal, beside)
    assert chain_.backward(chain_.forward(column_)[:, 0]) == pytest.approx((inverse @ column_)[:, 0])
    assert np.concatenate(chain_.inverse_bands()) == pytest.approx(np.r_[inverse.diagonal(), inverse.diagonal(1)])


def test_a_knee_that_comes_early_is_put_down_to_the_capacity_and_not_to_the_sensor(corpus):
    estimator = Estimator(load_cell(chemistry="lco", capacity_ah=5.0))
    for name in ("25C_HPPC", "40C_HWFET"):
        estimator.begin_log()
        *_, last = map(estimator.step, read_log(corpus / f"soc/turnigy_graphene/{name}.parquet"))
    # The first of these drew 94 % of the rating, and the second ended at a SoC of 4.7 %.
    assert (last.soh, last.soc) == pytest.approx((0.94, 0.047), abs=0.03)
