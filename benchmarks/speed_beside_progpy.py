"""A step and a forecast beside ProgPy's. The two take turns, so that a busy machine slows both alike."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bms_runtime import Cell, Estimator, Sample, load_cell, read_log
from bms_runtime.eod.network import forecast_end
from bms_runtime.eod.simulate import simulate
from bms_training.data.cells import CELLS
from bms_training.data.corpus import soc_runs
from bms_training.data.splits import Role
from common import Figure
from field_replay import field_packs

_CELL, _TURN_SAMPLES, _TURN_STEPS = "lg-hg2", 500, 12
_FIELD_SETS = ("scut_fleet",)  # A month each, with a row every 10 or 20 s.
_LOAD_A, _SAMPLES = 2.0, 20


class Peer:
    """ProgPy's defaults, following its own model under a steady load at 1 Hz."""

    def __init__(self) -> None:
        from progpy.models import BatteryElectroChemEOD
        from progpy.state_estimators import UnscentedKalmanFilter

        self._model = BatteryElectroChemEOD()
        self._state, self._load = self._model.initialize(), self._model.InputContainer({"i": _LOAD_A})
        self._filter, self._time_s = UnscentedKalmanFilter(self._model, self._state), 0.0

    def step_s(self) -> float:
        self._state, self._time_s = self._model.next_state(self._state, self._load, 1.0), self._time_s + 1
        measured, started_s = self._model.output(self._state), time.process_time()
        self._filter.estimate(self._time_s, self._load, measured)
        return time.process_time() - started_s

    def forecast_s(self) -> float:
        """Of most of an hour, in steps of 2 s, which halves the time that its default takes."""
        from progpy.predictors import MonteCarlo

        started_s = time.process_time()
        MonteCarlo(self._model).predict(
            self._filter.x, lambda *_, **__: self._load, n_samples=_SAMPLES, dt=2.0, horizon=8000, save_freq=1e6
        )
        return time.process_time() - started_s


def _race(cell: Cell, samples: list[Sample]) -> tuple[float, float, float]:
    """Our time per sample, ProgPy's per step, and ours per forecast."""
    peer = Peer()
    estimator, ours_s, theirs_s, forecasts_s = Estimator(cell), 0.0, list[float](), []
    for first in range(0, len(samples), _TURN_SAMPLES):
        started_s = time.process_time()
        for sample in samples[first : first + _TURN_SAMPLES]:
            estimator.step(sample)
        stepped_s = time.process_time()
        if simulation := simulate(estimator.pipeline.forecast_state(estimator.cell.profile), None):
            forecast_end(cell, simulation)
            forecasts_s.append(time.process_time() - stepped_s)
        ours_s += stepped_s - started_s
        theirs_s += [peer.step_s() for _ in range(_TURN_STEPS)]
    return ours_s / len(samples), float(np.mean(theirs_s)), float(np.mean(forecasts_s))


def figures(data: Path, role: Role) -> Iterator[Figure]:
    runs = [run for entry, run in soc_runs(data, CELLS[_CELL].dataset, role) if entry.kind == "drive"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ProgPy's samples run past empty, where its logarithms fail.
        ours_s, theirs_s, forecasts_s = np.array([_race(load_cell(_CELL), list(run.samples())) for run in runs]).T
        packs = [pack for pack in field_packs(data) if pack.dataset in _FIELD_SETS]
        logs = [list(read_log(data / "field" / pack.file)) for pack in packs]
        field_s, beside_s, _ = np.array([_race(pack.cell(), log) for pack, log in zip(packs, logs, strict=True)]).T
        peer = Peer()
        peer.step_s()
        monte_carlo_s = peer.forecast_s()
    ratios, each_s = theirs_s / ours_s, np.average(ours_s, weights=[len(run.time_s) for run in runs])
    yield (
        f"A sample of the {len(runs)} LG drives, beside a step of ProgPy's UKF",
        f"{1e6 * each_s:.0f} µs and {1e3 * theirs_s.mean():.1f} ms: {theirs_s.mean() / each_s:.0f}x; "
        f"by drive {ratios.min():.0f}x to {ratios.max():.0f}x",
        "100x",
    )
    ratios = beside_s / field_s
    each_s = np.average(field_s, weights=list(map(len, logs)))
    yield (
        f"A sample of the {len(logs)} fleet logs, likewise",
        f"{1e6 * each_s:.0f} µs and {1e3 * beside_s.mean():.1f} ms: {beside_s.mean() / each_s:.0f}x; "
        f"by log {ratios.min():.0f}x to {ratios.max():.0f}x",
        "30x",
    )
    yield (
        "An EoD forecast with its band, beside its 20-sample Monte Carlo",
        f"{1e3 * forecasts_s.mean():.1f} ms and {monte_carlo_s:.1f} s: {monte_carlo_s / forecasts_s.mean():,.0f}x",
        "1,000x",
    )
