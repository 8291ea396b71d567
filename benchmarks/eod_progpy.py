"""ProgPy's unscented Kalman filter and Monte Carlo prediction beside the live estimator, on a few discharges."""

import warnings
from pathlib import Path

import numpy as np

from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run, discharge_logs
from bms_training.data.splits import Role
from common import errors_percent, print_table
from eod_live import Question, answers, cell_of, life_questions

_CELLS = ("B0006", "RW9", "B0036")  # The kinds of cell that ProgPy's model was made for.
_DISCHARGES, _SAMPLES, _STEP_S = range(5, 70), 20, 4.0  # No stride: those of RW9 come in unlike pairs.
_USABLE_SHARE = 0.975  # Of the model's mobile charge.


def _progpy_end_s(run: Run, question: Question, cutoff_v: float) -> float:
    """It starts full, and is told the last discharge's capacity and that the mean current goes on."""
    from progpy.models import BatteryElectroChemEOD
    from progpy.predictors import MonteCarlo
    from progpy.state_estimators import UnscentedKalmanFilter
    from progpy.uncertain_data import MultivariateNormalDist

    assert question.previous
    model = BatteryElectroChemEOD(qMobile=question.previous.charge_ah * 3600 / _USABLE_SHARE, VEOD=cutoff_v)
    start = model.initialize()
    sigmas = np.array([0.5 if name == "tb" else 0.002 * abs(start[name]) + 0.005 for name in model.states])
    prior = MultivariateNormalDist(model.states, [start[name] for name in model.states], np.diag(sigmas**2))
    ukf = UnscentedKalmanFilter(model, prior, Q=np.diag((sigmas / 20) ** 2), R=np.diag([100.0, 0.03**2]), t0=0.0)
    seen = run.take(slice(question.truth.first, int(np.searchsorted(run.time_s, question.at_s)) + 1))
    seen_s = seen.time_s - seen.time_s[0] + np.median(np.diff(seen.time_s)) / 2
    for time_s, current_a, voltage_v in zip(seen_s, seen.current_a, seen.voltage_v, strict=True):
        ukf.estimate(time_s, model.InputContainer({"i": -current_a}), {"t": 25.0, "v": voltage_v}, dt=_STEP_S)
    load = model.InputContainer({"i": -seen.current_a.mean()})
    np.random.seed(0)  # noqa: NPY002 (ProgPy samples from the global generator)
    ends = MonteCarlo(model).predict(
        ukf.x, lambda *_, **__: load, n_samples=_SAMPLES, dt=_STEP_S, horizon=12_000, save_freq=1e6
    )
    left_s: Array = np.array([sample["EOD"] for sample in ends.time_of_event], dtype=float)
    return float(seen.time_s[-1] + np.median(np.nan_to_num(left_s, nan=np.inf)))


def print_comparison(data: Path, role: Role) -> None:
    results: dict[str, list[list[float]]] = {}
    for entry, run in discharge_logs(data, role):
        if entry.cell not in _CELLS:
            continue
        cell = cell_of(entry)
        questions = life_questions(entry, run, cell.profile.cutoff_v)
        for question, ours in answers(cell, run, [q for at in _DISCHARGES for q in questions[2 * at : 2 * at + 2]]):
            truth = question.truth
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Its samples run past empty, where its logarithms fail.
                error = (_progpy_end_s(run, question, cell.profile.cutoff_v) - truth.end_s) / (
                    truth.end_s - truth.start_s
                )
            results.setdefault(question.label.split("|")[1], []).append([ours[1], error])
    rows = []
    for when, table in results.items():
        rows.append([when, len(table), *map(errors_percent, np.array(table).T)])
    print("\nBeside ProgPy: error in per cent, median / 95th percentile\n")
    print_table(["When", "Discharges", "Estimator", "ProgPy"], rows)
