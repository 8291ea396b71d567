"""Noisy records, the end of life and calendar ageing, in `bms forecast` and in the estimator."""

import json

import numpy as np
import pandas as pd
import pytest

from bms_runtime import Estimator, Sample, load_cell
from bms_runtime.life.live import LiveLife
from bms_runtime.soh.capacity import OperatingPoint
from bms_runtime.soh.health import DAY_S, Health
from helpers import assert_refused, bms

DAYS = np.arange(0, 301, 30)
STORED = pd.DataFrame(
    {"days": DAYS, "discharge_capacity_ah": 3 - 0.24 * (DAYS / 365) ** 0.6, "temperature_avg_c": 45, "soc_avg": 1.0}
)


def forecast(tmp_path, table, *options, plan=None, chemistry="lfp"):
    table.to_csv(tmp_path / "cell.csv", index=False)
    if plan:
        (tmp_path / "plan.csv").write_text(plan)
        options = (*options, "--plan", tmp_path / "plan.csv")
    return bms("forecast", tmp_path / "cell.csv", "--chemistry", chemistry, "--capacity", 3, *options)


def report(tmp_path, table, *options, **more):
    return json.loads(forecast(tmp_path, table, "--json", *options, **more).stdout)


def test_a_stored_cell_needs_no_cycles_and_is_forecast_in_days(tmp_path):
    found = report(tmp_path, STORED, "--plot", tmp_path / "life.svg")
    assert (found["status"], found["model"], found["eol_cycle"], found["last_cycle"]) == ("ok", "ageing", None, None)
    true_day = 365 * 2.5 ** (1 / 0.6)
    assert found["eol_lo_day"] < true_day < found["eol_hi_day"] and found["eol_day"] == pytest.approx(true_day, rel=0.2)
    ahead = pd.DataFrame(found["trajectory"])
    assert np.interp(900, ahead.days, ahead.capacity_ah) == pytest.approx(3 - 0.24 * (900 / 365) ** 0.6, abs=0.03)
    assert np.interp(found["eol_day"], ahead.days, ahead.capacity_ah) == pytest.approx(2.4, abs=0.002)
    assert f"Life ends on day    {found['eol_day']} (" in forecast(tmp_path, STORED).stdout


def test_keeping_it_cool_and_part_charged_lengthens_life_from_when_the_plan_begins(tmp_path):
    def end(rows):
        return report(tmp_path, STORED, plan="days,temperature_avg_c,soc_avg\n" + rows)["eol_day"]

    found = report(tmp_path, STORED, plan="temperature_avg_c,SoC (%)\n20,60\n")
    same = found["without_plan"]["eol_day"]
    assert end("300,45,1") == same < end("300,45,0.6") < end("300,20,0.6") == found["eol_day"] > 3 * same
    assert same < end("1000,20,0.6") < found["eol_day"] and end("300,60,1") < same


def test_a_cycled_cell_answers_in_both_units_and_lasts_longer_when_put_away(tmp_path):
    cycle = np.arange(10, 601, 10)
    table = pd.DataFrame({"cycle": cycle, "days": cycle / 2, "discharge_capacity_ah": 3 - cycle / 2000})
    found = report(tmp_path, table, chemistry="nmc")
    assert found["model"] == "ensemble" and found["eol_cycle"] == pytest.approx(1200, rel=0.15)
    assert found["eol_day"] == pytest.approx(found["eol_cycle"] / 2, abs=1)
    assert found["trajectory"]["days"][:2] == pytest.approx([300.5, 301])
    idle = report(tmp_path, table, chemistry="nmc", plan="cycles_per_day\n0\n")
    assert idle["eol_cycle"] == 600 and idle["eol_day"] - 300 > 3 * (found["eol_day"] - 300)


@pytest.mark.parametrize("seed", range(3))
def test_scatter_is_not_read_as_fade(tmp_path, seed):
    capacity_ah = 3 * (0.92 + np.random.default_rng(seed).normal(0, 0.02, 30))
    found = report(tmp_path, pd.DataFrame({"cycle": np.arange(1, 31), "discharge_capacity_ah": capacity_ah}))
    assert found["status"] == "rul_prior" and found["eol_hi_cycle"] > 4 * found["eol_lo_cycle"] > 1000


def test_a_capacity_weighs_by_its_variance(tmp_path):
    cycle = np.arange(1, 21)
    table = pd.DataFrame({"cycle": cycle, "discharge_capacity_ah": 2.85 - 0.01 * cycle})
    sure, unsure = (report(tmp_path, table.assign(capacity_sigma_ah=sigma)) for sigma in (0.005, 0.15))
    assert (sure["status"], unsure["status"]) == ("ok", "rul_prior") and sure["eol_cycle"] < 80 < unsure[
        "eol_cycle"
    ] / 5
    rough = cycle % 2 == 0
    mixed = pd.DataFrame({"cycle": cycle, "discharge_capacity_ah": np.where(rough, 2.78, 2.85)})
    assert report(tmp_path, mixed.assign(capacity_sigma_ah=np.where(rough, 0.3, 0.003)))["soh"] > 0.945


def told(soh, sigma, days_apart=1.0, chemistry="nmc"):
    """The cycles and the days left after a measurement at each cycle."""
    health = Health()
    for value in soh:
        health.cycles += 1
        health.clock_s += days_apart * DAY_S
        health.add_pooled(value, sigma, OperatingPoint(0.3, 1, 25), None, None)
    life = LiveLife("ensemble", 0.8)
    life.renew(load_cell(chemistry=chemistry, capacity_ah=150), health)
    return life.band(health), life.in_days(health)


def test_an_estimate_that_settles_leaves_the_prior_and_a_long_fade_overrules_it():
    settling = told(np.linspace(0.98, 0.92, 20), 0.06)[0]
    assert (settling.note, settling.method) == ("rul_prior", "ageing") and settling.value > 300
    assert told(np.linspace(0.98, 0.92, 20), 0.06, chemistry="lfp")[0].value > 2 * settling.value
    fading = told(np.linspace(1.0, 0.86, 200), 0.02)[0]
    assert "rul_prior" not in (fading.note or "") and fading.low < 86 < fading.high < settling.value


def test_life_ends_only_when_the_band_has_stayed_under_the_limit():
    for soh, sigma in (([0.77] * 20, 0.06), ([0.82] * 18 + [0.77] * 2, 0.003)):
        cycles, days = told(soh, sigma)
        assert "rul_end_of_life" not in cycles.note and cycles.value > 0 and days.value > 0
    unsure = told([0.77] * 20, 0.06)[0]
    assert "rul_end_unconfirmed" in unsure.note and unsure.low == pytest.approx(0, abs=1e-6)
    cycles, days = told([0.82] * 12 + [0.77] * 8, 0.003)
    assert (cycles.note, cycles.high, days.high) == ("rul_end_of_life", 0, 0)


def test_a_pack_that_is_seldom_used_ages_by_the_calendar_and_keeps_its_cycles():
    cycles, days = told([0.95] * 6, 0.05, days_apart=60)
    assert cycles.value > 300 and 1000 < days.value < 20 * 365 < 60 * cycles.value


def test_a_parked_pack_ages_by_its_temperature_and_a_restart_changes_nothing(cell, samples):
    first = Estimator(cell)
    for last in samples:
        first.step(last)
        if first.pipeline.soh.health.records:
            break
    ends = []
    for temperature_c in (10.0, 45.0):
        estimator = Estimator(cell)
        estimator.restore_state(first.dump_state())
        for day in range(30, 200, 30):
            now = estimator.step(Sample(last.time_s + day * DAY_S, 3.7, 0.0, temperature_c))
        again = Estimator(cell)
        again.restore_state(estimator.dump_state())
        assert again.lasting_estimate().rul_days == now.rul_days and "rul_prior" in now.status
        ends.append(now.rul_days)
    assert ends[0] > 1.5 * ends[1] > 0


@pytest.mark.parametrize(
    ("table", "plan", "message"),
    [
        (STORED.assign(soc_avg=60), None, "line 2, column 'soc_avg': 60 is outside 0 to 1"),
        (STORED.assign(temperature_avg_c=318), None, "put (K) or (degF)"),
        (STORED.assign(cycle=DAYS[::-1]), None, "before that of an earlier cycle"),
        (STORED.rename(columns={"days": "cycle"}), "soc_avg\n0.6\n", "has no days"),
        (STORED, "cycle,soc_avg\n5,0.6\n", "counts cycles"),
        (STORED, "soc_avg\n0.6\n0.7\n", "when each begins"),
        (STORED, "days,soc_avg\n400,0.6\n500,\n", "line 3, column 'soc_avg'"),
    ],
)
def test_bad_conditions(tmp_path, table, plan, message):
    assert_refused(forecast(tmp_path, table, plan=plan), message)
