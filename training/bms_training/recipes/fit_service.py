"""A fit to logs of a pack in service, whose SoC cannot be labelled: the profile that the estimator learns from them."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError, Sample
from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.cell.profile import CellProfile
from bms_runtime.learned_profile import learned_profile
from bms_runtime.signals.tuning import LONGEST_STEP_S, MAX_C_RATE, REST_C_RATE
from bms_training.data.corpus import Run
from bms_training.estimators import estimator_for
from bms_training.fitting.folder import check_folder, profile_lines, save_results
from bms_training.fitting.job import FitJob
from bms_training.fitting.labels import SLOW_C_RATE
from bms_training.fitting.window_report import WindowReport
from bms_training.fitting.windows import LEAST_DEPTH, Window, cut_windows
from bms_training.runs import RunFolder

_HELD_OUT_SHARE = 0.25  # Of the charge moved.
_LEAST_WINDOWS = 3
_MOST_WINDOWS = 24


class TooLittleError(InputError):
    """The logs are too few to learn a profile from, or to test it on."""


def fit_service(job: FitJob, logs: dict[Path, list[Sample]], folder: RunFolder, say: Callable[[str], None]) -> str:
    """Return the report. What was learned before the last quarter is judged on it; what is kept has learned it too."""
    check_folder(folder, with_network=False)
    say("Learning the cell by replaying the logs")
    # The curve's log has been seen already, so it must not be what is held out.
    ordered = dict(sorted(logs.items(), key=lambda item: item[0] != job.curve_log))
    try:
        trial, profile, windows = _learn(job.start, ordered)
    except InputError as error:
        raise TooLittleError(str(error)) from error
    windows = [window for window in windows if not (window.log == job.curve_log and _is_slow(window, profile))]
    if len(windows) < _LEAST_WINDOWS:
        raise TooLittleError(
            f"A test of what was learned needs {_LEAST_WINDOWS} windows in the last quarter of the logs in which the "
            f"charge moves by {LEAST_DEPTH:.0%}, and there are {len(windows)}. Add more days of use, or keep the "
            "cell untested with 'bms replay --save-cell'."
        )
    spread = np.linspace(0, len(windows) - 1, min(len(windows), _MOST_WINDOWS)).round().astype(int)
    say(f"Testing on {len(spread)} held-out windows")
    rival = replace(job.start, series=1, parallel=1)
    report = WindowReport.of(replace(rival, profile=trial), rival, [windows[at] for at in spread])
    lines = [
        *profile_lines(profile, f"learned in service; {trial.slow_capacity_ah:.4g} Ah without the held-out part"),
        f"Held out     {len(spread)} windows from the last quarter of the charge moved",
        "",
        report.text(),
    ]
    notes = [
        "the logs give no SoC to test against, so the test is of voltage, and no network was trained",
        "where the logs never went, as near empty, the curve and its share of the capacity are extrapolated",
    ]
    return save_results(folder, profile, report.verdict(), lines, notes, report.plot(profile, job.start.profile))


def _learn(start: Cell, logs: dict[Path, list[Sample]]) -> tuple[CellProfile, CellProfile, list[Window]]:
    """The profile as it stood before the held-out part and at the end, and the windows of that part."""
    estimator = estimator_for(start)
    unheld = _rows_to_learn_from([sample for samples in logs.values() for sample in samples], start)
    trial = None
    windows = []
    for log, samples in logs.items():
        estimator.begin_log()
        rows = []
        for sample in samples:
            if not unheld:
                trial = learned_profile(estimator)
            unheld -= 1
            codes = estimator.step(sample).status
            if trial and (measured := estimator.measurement):
                cell_a = measured.current_a / start.parallel
                gap = status.AFTER_GAP in codes
                rows.append((measured.time_s, measured.cell_v, cell_a, measured.temperature_c, None, gap))
        if rows:
            *columns, after_gap = np.array(rows, float).T
            windows += cut_windows(log, Run(*columns), after_gap > 0, start.profile.nominal_capacity_ah)
    profile = learned_profile(estimator)
    return trial or profile, profile, windows


def _rows_to_learn_from(samples: list[Sample], cell: Cell) -> int:
    """By charge and not by time, so that a pack which ends its logs parked still has something held out."""
    time_s, current_a = np.array([(sample.time_s, sample.current_a) for sample in samples], float).T
    dt_s = np.diff(time_s, prepend=time_s[0])
    c_rate = np.abs(current_a) / cell.pack_capacity_ah
    counted = (dt_s > 0) & (dt_s <= LONGEST_STEP_S) & (c_rate > REST_C_RATE) & (c_rate < MAX_C_RATE)
    # The first row after a gap would otherwise count for the whole of it.
    usual_s = np.quantile(dt_s[counted], 0.99) if counted.any() else 0.0
    moved = np.cumsum(np.where(counted, c_rate * np.minimum(dt_s, usual_s), 0.0))
    return int(np.searchsorted(moved, (1 - _HELD_OUT_SHARE) * moved[-1], "right"))


def _is_slow(window: Window, profile: CellProfile) -> bool:
    """Whether it could be part of the discharge that gave the curve."""
    c_rate = window.run.current_a / profile.nominal_capacity_ah
    return bool(np.mean((c_rate < -REST_C_RATE) & (c_rate > -SLOW_C_RATE)) > 0.9)
