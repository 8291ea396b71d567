import json

import numpy as np
import pandas as pd
import pytest

from bms_hil.wear.ageing import Ageing
from bms_runtime.life.cycle_tables import QV_COLUMNS
from bms_runtime.life.explain import explain
from bms_runtime.life.inputs import STATIC_GROUPS
from bms_runtime.loading import SHIPPED_LIFE, load_bundle
from bms_runtime.soh.history import CellKind, History
from helpers import assert_refused, bms

CYCLE = np.arange(1, 301)
TABLE = pd.DataFrame({"cycle": CYCLE, "discharge_capacity_ah": 2 * Ageing(600).capacity_ratio(CYCLE)})
RATED = TABLE.assign(charge_c_rate=3, discharge_c_rate=1)


def forecast(tmp_path, table, *options, chemistry="nmc", capacity=2):
    table.to_csv(tmp_path / "cycles.csv", index=False)
    return bms("forecast", tmp_path / "cycles.csv", "--chemistry", chemistry, "--capacity", capacity, *options)


def report(tmp_path, table, *options, **ratings):
    return json.loads(forecast(tmp_path, table, "--json", *options, **ratings).stdout)


@pytest.mark.parametrize("model", ["ensemble", "accept", "gru", "arcana"])
def test_capacity_alone_gives_a_life_and_a_trajectory_that_agree(tmp_path, model):
    found = report(tmp_path, TABLE, "--model", model)
    assert (found["model"], found["status"]) == (model, "ok") and found["eol_cycle"] == pytest.approx(600, rel=0.3)
    assert 300 < found["eol_lo_cycle"] < 600 < found["eol_hi_cycle"]
    assert found["eol_lo_cycle"] < found["eol_cycle"] < found["eol_hi_cycle"]
    curves = pd.DataFrame(found["trajectory"]).set_index("cycle")
    assert curves.index[0] == 301 and curves.index[-1] > found["eol_hi_cycle"]
    assert ((curves.capacity_lo_ah <= curves.capacity_ah) & (curves.capacity_ah <= curves.capacity_hi_ah)).all()
    assert curves.capacity_ah[found["eol_cycle"]] == pytest.approx(1.6, abs=0.002)
    assert report(tmp_path, TABLE, "--eol-soh", 0.7, "--model", model)["eol_cycle"] > found["eol_cycle"]


def test_forecasts_from_half_of_life_are_close_and_their_bands_mostly_hold(tmp_path):
    rng, errors, held = np.random.default_rng(5), [], []
    for ageing in (Ageing.random(rng) for _ in range(30)):
        cycle = np.arange(1, ageing.life_cycles // 2)
        capacity_ah = 2 * ageing.capacity_ratio(cycle) + rng.normal(0, 0.001, len(cycle))
        found = report(tmp_path, pd.DataFrame({"cycle": cycle, "discharge_capacity_ah": capacity_ah}))
        errors.append(abs(found["eol_cycle"] / ageing.life_cycles - 1))
        held.append(found["eol_lo_cycle"] <= ageing.life_cycles <= found["eol_hi_cycle"])
    assert np.median(errors) < 0.22 and np.mean(held) >= 0.6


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


def planned(tmp_path, text, *options, table=RATED):
    (tmp_path / "plan.csv").write_text(text)
    return report(tmp_path, table, "--plan", tmp_path / "plan.csv", *options)


@pytest.mark.parametrize("model", ["ensemble", "gru", "arcana"])
def test_gentler_charging_lengthens_life_and_the_same_rate_changes_nothing(tmp_path, model):
    slow, same, fast = (planned(tmp_path, f"cycle,charge_c_rate\n301,{c}\n", "--model", model) for c in (1, 3, 5))
    assert slow["eol_cycle"] - 300 > 1.3 * (same["eol_cycle"] - 300) > 1.6 * (fast["eol_cycle"] - 300)
    assert same["eol_cycle"] == slow["without_plan"]["eol_cycle"] and not slow["warnings"]
    later = planned(tmp_path, "cycle,charge_c_rate\n450,1\n", "--model", model)
    assert same["eol_cycle"] < later["eol_cycle"] < slow["eol_cycle"]


def test_capacity_follows_the_planned_rate_by_the_jumps_of_the_record(tmp_path):
    c_rate = np.where(CYCLE // 40 % 2 == 0, 2.0, 1.0)
    stepped = TABLE.assign(charge_c_rate=1, discharge_c_rate=c_rate)
    stepped.discharge_capacity_ah -= 0.06 * (c_rate - 1)
    found = planned(tmp_path, "cycle,discharge_c_rate\n320,2\n340,1\n", table=stepped)
    jumps_ah = pd.DataFrame(found["trajectory"]).set_index("cycle").capacity_ah.diff()
    assert (jumps_ah[320], jumps_ah[340]) == pytest.approx((-0.06, 0.06), abs=0.012)
    assert not found["warnings"]
    untried = planned(tmp_path, "cycle,discharge_c_rate\n320,2\n", table=stepped.assign(discharge_c_rate=1))
    assert "raises the discharge_c_rate, and the table shows no such step" in untried["warnings"][0]
    # The jumps are no fade.
    steady = report(tmp_path, TABLE.assign(charge_c_rate=1, discharge_c_rate=c_rate))
    assert found["without_plan"]["eol_cycle"] == pytest.approx(steady["eol_cycle"], rel=0.1)


def test_plans_that_cannot_be_followed_up_are_warned_of(tmp_path):
    assert "charge_c_rate is outside" in planned(tmp_path, "cycle,charge_c_rate\n301,9\n")["warnings"][0]
    assert "ignored" in planned(tmp_path, "cycle,charge_c_rate\n301,1\n", "--model", "accept")["warnings"][0]
    assert "at 1 C" in planned(tmp_path, "cycle,charge_c_rate\n301,2\n", table=TABLE)["warnings"][0]


def test_a_plan_that_starts_in_the_past_gives_the_rates_so_far(tmp_path):
    found = planned(tmp_path, "cycle,charge_c_rate,discharge_c_rate\n1,3,1\n301,1,1\n", table=TABLE)
    assert found == planned(tmp_path, "cycle,charge_c_rate\n301,1\n")


def test_accept_tells_a_coming_knee_from_a_slowing_fade(tmp_path):
    cycle = np.arange(1, 451)
    kneed, slowing = (
        report(tmp_path, pd.DataFrame({"cycle": cycle, "discharge_capacity_ah": 2 * ageing.capacity_ratio(cycle)}))
        for ageing in (Ageing(600, 0.0, 0.8, 6.0), Ageing(900, 0.7, 0.0))
    )
    assert kneed["knee_chance"] > 0.7 > 0.3 > slowing["knee_chance"]
    assert 280 < kneed["knee_lo_cycle"] <= kneed["knee_cycle"] <= kneed["knee_hi_cycle"] < 600
    split = kneed["fade_split"]["at_eol"]
    assert (
        split["lli"] + split["lam"] == pytest.approx(1)
        and split["plating"] > slowing["fade_split"]["at_eol"]["plating"]
    )
    chances = [path["chance"] for path in kneed["top_paths"]]
    assert len(chances) == 5 and chances == sorted(chances, reverse=True)
    assert kneed["top_paths"][0]["eol_cycle"] == pytest.approx(600, rel=0.2)


def test_the_true_curve_wins_among_candidates(tmp_path):
    cycle = np.arange(0, 3000, 20)
    curves = {"true": Ageing(600), "sudden": Ageing(330, 0.0, 0.9, 12.0), "endless": Ageing(5000)}
    tables = [
        pd.DataFrame({"candidate": name, "cycle": cycle, "discharge_capacity_ah": 2 * ageing.capacity_ratio(cycle)})
        for name, ageing in curves.items()
    ]
    pd.concat(tables).to_csv(tmp_path / "own.csv", index=False)
    found = report(tmp_path, TABLE, "--candidates", tmp_path / "own.csv")["candidates"]
    assert next(iter(found)) == "true" and found["true"] > 0.8 and sum(found.values()) == pytest.approx(1, abs=1e-3)
    tables[0][:1].to_csv(tmp_path / "own.csv", index=False)
    assert_refused(forecast(tmp_path, TABLE, "--candidates", tmp_path / "own.csv"), "'true' has one row")


def test_further_columns_are_forecast_when_given(tmp_path):
    rich = TABLE.assign(charge_capacity_ah=TABLE.discharge_capacity_ah / 0.99, relaxation_drop_v=0.02 + CYCLE / 1e5)
    ahead = pd.DataFrame(report(tmp_path, rich, "--plot", tmp_path / "life.png")["trajectory"]).iloc[50]
    assert ahead.efficiency_lo < ahead.efficiency < ahead.efficiency_hi and abs(ahead.efficiency - 0.99) < 0.005
    assert 0.02 < ahead.relaxation_drop_lo_v < ahead.relaxation_drop_v < ahead.relaxation_drop_hi_v < 0.03
    assert ahead.capacity_ah / ahead.charge_capacity_ah == pytest.approx(0.99, abs=0.005)
    assert "efficiency" not in report(tmp_path, TABLE)["trajectory"]


def test_attention_and_saliency_cover_the_columns_given(tmp_path):
    assert forecast(tmp_path, TABLE, "--explain", tmp_path / "why.svg").exit_code == 0
    assert "Saliency" in (tmp_path / "why.svg").read_text()
    history = History.of(CYCLE * 1.0, Ageing(600).capacity_ratio(CYCLE), temperature_c=20 + CYCLE / 100)
    found = explain(load_bundle(SHIPPED_LIFE).networks["arcana"], history, CellKind("nmc", 2))
    assert found.attention.sum(axis=1) == pytest.approx(1, abs=1e-4)
    assert (
        "resistance" not in found.saliency
        and found.saliency["fade rate"].sum() > found.saliency["temperature"].sum() > 0
    )
    assert set(found.other_saliency) == {*STATIC_GROUPS, "planned charge rate", "planned discharge rate"}
    assert min(found.other_saliency.values()) > 0


def test_a_recovery_at_rest_does_not_buy_life(tmp_path):
    usual = report(tmp_path, TABLE)["eol_cycle"]
    for since in (1, 3, 6):
        gain_ah = np.where(300 - since < CYCLE, 0.05 * np.exp((300 - since - CYCLE) / 4), 0)
        rested = TABLE.assign(discharge_capacity_ah=TABLE.discharge_capacity_ah + gain_ah)
        assert report(tmp_path, rested)["eol_cycle"] == pytest.approx(usual, rel=0.12)


@pytest.mark.parametrize("rate", ["", "n/a", "inf", "0"])
def test_a_plan_with_a_bad_rate_names_its_place(tmp_path, rate):
    (tmp_path / "plan.csv").write_text(f"cycle,charge_c_rate,discharge_c_rate\n301,1,1\n400,{rate},1\n")
    assert_refused(forecast(tmp_path, TABLE, "--plan", tmp_path / "plan.csv"), "line 3, column 'charge_c_rate'")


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
    assert plain["early_curve_weight"] == 0 < every["early_curve_weight"] and every["familiar"]
    assert "early_curves" in every["models"] and "early_curves" not in plain["models"]


def test_the_gru_reads_the_curves_with_no_linear_model(tmp_path, corpus):
    """A cell that lives 1,852 cycles is given the curves of one that lives 300."""
    tables, curves = (pd.read_parquet(corpus / f"life/severson/{name}.parquet") for name in ("cycles", "qv"))
    table = tables.query("cell == 'b1c0' and cycle <= 100")
    found = []
    for cell in ("b1c0", "b2c0"):
        curves[curves.cell == cell].drop(columns="cell").to_csv(tmp_path / "qv.csv", index=False)
        found.append(
            report(tmp_path, table, "--qv", tmp_path / "qv.csv", "--model", "gru", chemistry="lfp", capacity=1.1)
        )
    assert found[0]["early_curve_weight"] == 0 and found[0]["eol_cycle"] > 1.5 * found[1]["eol_cycle"]


def test_the_linear_model_alone_gives_way_to_the_ageing_model_with_no_curves(tmp_path):
    assert report(tmp_path, TABLE, "--model", "early_curves") == report(tmp_path, TABLE, "--model", "ageing")


def test_curves_of_an_unknown_shape_are_not_given_to_the_linear_model(tmp_path):
    curves = pd.DataFrame(np.outer(1.07 - CYCLE[:100] / 1e4, np.linspace(1, 0, 120)), columns=QV_COLUMNS)
    curves.assign(cycle=CYCLE[:100], direction="discharge").to_csv(tmp_path / "q.csv")
    table = pd.DataFrame({"cycle": CYCLE[:100], "discharge_capacity_ah": curves.q_000})
    assert report(tmp_path, table, "--qv", tmp_path / "q.csv", chemistry="lfp", capacity=1.1)["early_curve_weight"] == 0


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE[["cycle"]], (), "no column 'discharge_capacity_ah'"),
        (TABLE[:0], (), "no data rows"),
        (TABLE.assign(cell=CYCLE % 2), (), "holds 2 cells"),
        (pd.concat([TABLE, TABLE]), (), "cycle 1 twice"),
        (TABLE.assign(discharge_capacity_ah=2000), (), "Check --capacity"),
        (TABLE, ("--model", "lstm"), "ensemble, accept, gru, arcana"),
    ],
)
def test_bad_tables(tmp_path, table, options, message):
    assert_refused(forecast(tmp_path, table, *options), message)
