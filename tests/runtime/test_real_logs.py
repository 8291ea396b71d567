"""Laboratory logs that training never saw, through the `bms` command."""

import numpy as np
import pandas as pd
import pytest

from bms_training.data.corpus import Run
from bms_training.data.discharges import find_discharges
from helpers import bms


def replay(tmp_path, log, *options):
    assert bms("replay", log, *options, "--out", tmp_path / "est.csv").exit_code == 0
    return pd.read_csv(tmp_path / "est.csv", low_memory=False)


@pytest.mark.parametrize("field", [False, True], ids=["clean", "field"])
def test_soc_on_an_unseen_drive(tmp_path, corpus, field):
    log = pd.read_parquet(corpus / "soc/lg_18650hg2/25C_US06.parquet")
    if field:
        log = log[len(log) // 4 :].copy()
        log["Current / A"] = 1.01 * log["Current / A"] + 0.02 * 3.0
    truth = log.pop("Reference SoC / 1").to_numpy()
    log.to_parquet(tmp_path / "log.parquet")
    assert np.abs(replay(tmp_path, tmp_path / "log.parquet", "--cell", "lg-hg2").soc.to_numpy() - truth).mean() < 0.015


def test_the_whole_life_of_an_unseen_cell(tmp_path, corpus):
    """To just past its end of life, with the charges logged more slowly. The benchmarks replay all of it."""
    log, path = pd.read_parquet(corpus / "discharge/nasa_pcoe/B0006.parquet"), tmp_path / "log.parquet"
    log = log[log["Cycle Count / 1"] <= 75]
    steady = (log["Current / A"] > 0) & (log["Current / A"].diff().abs() < 0.05) & (log["Voltage / V"] < 5)
    log[~steady | (log["Test Time / s"] // 50).diff().ne(0)].to_parquet(path)
    rows, run = replay(tmp_path, path, "--cell", "nasa-18650", "--cutoff", 2.7), Run.read(path)
    found = pd.DataFrame(find_discharges(run, 2.0, 2.7))
    half = rows.iloc[np.searchsorted(run.time_s, (found.start_s + found.end_s) / 2)].reset_index()
    soh_error = (half.soh - found.charge_ah / 2).abs()
    eod_error = (half.time_s + half.eod_s - found.end_s).abs() / (found.end_s - found.start_s)
    assert len(rows) == len(run.time_s) and len(found) > 70
    assert soh_error.median() < 0.03 and eod_error.median() < 0.05
    # Every discharge, those after the spikes and the gaps included, has a sane value of everything.
    assert half.filter(regex="^(soc|eod|soh|rul)(_lo|_hi)?(_s|_cycles)?$")[6:].notna().all(axis=None)
    assert soh_error.max() < 0.1 and eod_error.max() < 0.15
    assert rows.status[rows.voltage_v > 8].str.contains("voltage_out_of_range").tolist() == [True]
    assert half.rul_cycles[20] > 0 and half.rul_cycles.iloc[-1] == 0


def test_a_cold_cell_that_was_run_flat_keeps_its_soc(tmp_path, corpus):
    log = corpus / "soc/panasonic_18650pf/0C_Cycle2.parquet"
    assert replay(tmp_path, log, "--cell", "panasonic-18650pf").soc.notna().all()


@pytest.mark.parametrize(
    ("name", "flags", "counted_soh", "most_error"),
    [("car1", ["nmc", 150, 91], 0.918, 0.012), ("bus8", ["lfp", 645, 156], 0.915, 0.035)],
)
def test_a_pack_in_service_agrees_with_its_bms(tmp_path, corpus, name, flags, counted_soh, most_error):
    """Its first 20,000 rows. The benchmarks replay all of them."""
    log = pd.read_parquet(corpus / f"field/scut_fleet/{name}.parquet")[:20_000]
    bms_soc = log.pop("BMS SoC / 1")[10_000:]
    log.to_parquet(tmp_path / "log.parquet")
    options = ["--chemistry", flags[0], "--capacity", flags[1], "--series", flags[2]]
    rows = replay(tmp_path, tmp_path / "log.parquet", *options)[10_000:]
    apart = rows.soc - bms_soc
    assert (apart - apart.mean()).abs().mean() < most_error and rows.soc.notna().mean() > 0.99
    assert rows.soh_lo.median() < counted_soh < rows.soh_hi.median() and rows.soh.max() - rows.soh.min() < 0.04
    assert not rows.status.str.contains("model_mismatch|rul_end_of_life").any()


def test_a_drone_aloft_is_not_told_more_than_its_charge_allows(tmp_path, corpus):
    log = corpus / "field/cmu_drone/flights145-148.parquet"
    rows = replay(tmp_path, log, "--chemistry", "lco", "--capacity", 4.5, "--series", 6)
    loaded = rows.current_a < -9
    aloft = rows[loaded & (rows.time_s - rows.time_s.where(rows.current_a > -2).ffill() > 15)]
    assert len(aloft) > 3000 and (aloft.eod_s < 1.3 * aloft.soc * 4.5 * 3600 / -aloft.current_a.mean()).all()
