import json

import numpy as np
import pandas as pd
import pytest

from bms_hil.ageing import Ageing
from bms_runtime.cycle_tables import QV_COLUMNS
from helpers import assert_refused, bms

CYCLE = np.arange(1, 301)
TABLE = pd.DataFrame({"cycle": CYCLE, "discharge_capacity_ah": 2 * Ageing(600).capacity_ratio(CYCLE)})


def forecast(tmp_path, table, *options, chemistry="nmc", capacity=2):
    table.to_csv(tmp_path / "cycles.csv", index=False)
    return bms("forecast", tmp_path / "cycles.csv", "--chemistry", chemistry, "--capacity", capacity, *options)


def report(tmp_path, table, *options, **ratings):
    return json.loads(forecast(tmp_path, table, "--json", *options, **ratings).stdout)


def test_capacity_alone_gives_a_life_and_a_trajectory_that_agree(tmp_path):
    found = report(tmp_path, TABLE)
    assert 300 < found["eol_lo_cycle"] < found["eol_cycle"] < found["eol_hi_cycle"]
    curves = pd.DataFrame(found["trajectory"]).set_index("cycle")
    assert curves.index[0] == 301 and curves.index[-1] > found["eol_hi_cycle"]
    assert ((curves.capacity_lo_ah <= curves.capacity_ah) & (curves.capacity_ah <= curves.capacity_hi_ah)).all()
    assert curves.capacity_ah[found["eol_cycle"]] == pytest.approx(1.6, abs=0.002)
    assert report(tmp_path, TABLE, "--eol-soh", 0.7)["eol_cycle"] > found["eol_cycle"]


def test_forecasts_from_half_of_life_are_close_and_their_bands_mostly_hold(tmp_path):
    rng, errors, held = np.random.default_rng(5), [], []
    for ageing in (Ageing.random(rng) for _ in range(30)):
        cycle = np.arange(1, ageing.life_cycles // 2)
        capacity_ah = 2 * ageing.capacity_ratio(cycle) + rng.normal(0, 0.001, len(cycle))
        found = report(tmp_path, pd.DataFrame({"cycle": cycle, "discharge_capacity_ah": capacity_ah}))
        errors.append(abs(found["eol_cycle"] / ageing.life_cycles - 1))
        held.append(found["eol_lo_cycle"] <= ageing.life_cycles <= found["eol_hi_cycle"])
    assert np.median(errors) < 0.2 and np.mean(held) >= 0.6


def test_spikes_gaps_and_row_order_do_not_throw_it(tmp_path):
    rough = TABLE.drop(range(100, 140))
    rough.loc[[50, 299], "discharge_capacity_ah"] = 2.5, 1.2
    rough.loc[70, "discharge_capacity_ah"] = np.nan
    found = report(tmp_path, rough[::-1])
    assert found["eol_cycle"] == pytest.approx(report(tmp_path, TABLE)["eol_cycle"], rel=0.15)
    assert "1 rows" in found["warnings"][0]


def test_too_little_history_is_unknown(tmp_path):
    found = report(tmp_path, TABLE[:3], "--plot", tmp_path / "life.png")
    assert (found["eol_cycle"], found["status"], found["trajectory"]["cycle"]) == (None, "rul_short_history", [])


def test_a_life_that_has_ended_gives_the_cycle_at_which_it_did(tmp_path):
    found = report(tmp_path, TABLE.assign(discharge_capacity_ah=2 * Ageing(250).capacity_ratio(CYCLE)))
    assert (found["eol_cycle"], found["status"]) == (250, "rul_end_of_life")


def test_summary_and_plot(tmp_path):
    result = forecast(tmp_path, TABLE, "--plot", tmp_path / "life.svg")
    assert f"Life ends at cycle  {report(tmp_path, TABLE)['eol_cycle']} (" in result.stdout
    assert "<svg" in (tmp_path / "life.svg").read_text()


def test_a_plan_reaches_the_network_and_warns_outside_its_range(tmp_path):
    (tmp_path / "plan.csv").write_text("cycle,charge_c_rate\n301,9\n")
    found = report(tmp_path, TABLE, "--plan", tmp_path / "plan.csv")
    assert found["trajectory"] != report(tmp_path, TABLE)["trajectory"]
    assert any("charge_rate_c is outside" in warning for warning in found["warnings"])


@pytest.mark.parametrize("rate", ["", "n/a", "inf", "0"])
def test_a_plan_with_a_bad_rate_names_the_row(tmp_path, rate):
    (tmp_path / "plan.csv").write_text(f"cycle,charge_c_rate,discharge_c_rate\n301,1,1\n400,{rate},1\n")
    assert_refused(forecast(tmp_path, TABLE, "--plan", tmp_path / "plan.csv"), "row 2")


def test_curves_that_cannot_be_used_are_counted(tmp_path):
    curves = pd.DataFrame(np.outer([2, 1.99, 1.98, np.nan], np.linspace(1, 0, 120)), columns=QV_COLUMNS)
    curves.assign(cycle=CYCLE[:4], direction=["Discharge", "discharge", "down", "discharge"]).to_csv(tmp_path / "q.csv")
    assert "2 Q(V) rows" in report(tmp_path, TABLE, "--qv", tmp_path / "q.csv")["warnings"][0]


def test_curves_are_used_but_none_after_the_forecast_point(tmp_path, corpus):
    table = pd.read_parquet(corpus / "life/severson/cycles.parquet").query("cell == 'b1c0' and cycle <= 60")
    curves = pd.read_parquet(corpus / "life/severson/qv.parquet").query("cell == 'b1c0'")
    curves.to_csv(tmp_path / "all.csv", index=False)
    curves.query("cycle <= 60").to_csv(tmp_path / "past.csv", index=False)
    choices = ((), ("--qv", tmp_path / "all.csv"), ("--qv", tmp_path / "past.csv"))
    plain, every, past = (report(tmp_path, table, *qv, chemistry="lfp", capacity=1.1) for qv in choices)
    assert every == past != plain


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE[["cycle"]], (), "no column 'discharge_capacity_ah'"),
        (TABLE[:0], (), "no data rows"),
        (TABLE.assign(cell=CYCLE % 2), (), "holds 2 cells"),
        (pd.concat([TABLE, TABLE]), (), "cycle 1 twice"),
        (TABLE.assign(discharge_capacity_ah=2000), (), "Check --capacity"),
        (TABLE, ("--model", "gru"), "Choose arcana or ensemble"),
    ],
)
def test_bad_tables(tmp_path, table, options, message):
    assert_refused(forecast(tmp_path, table, *options), message)
