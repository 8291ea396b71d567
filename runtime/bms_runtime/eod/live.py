"""The end of discharge of a pack, from sample to sample: forecast now and then, and counted down in between."""

import math
from dataclasses import dataclass, field

from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.cell.profile import CellProfile
from bms_runtime.eod import tuning
from bms_runtime.eod.discharge_log import VOLTAGE_V, DischargeLog
from bms_runtime.eod.forecast_state import ForecastState
from bms_runtime.eod.network import forecast_end
from bms_runtime.eod.pace_band import trip_sigma
from bms_runtime.eod.plan import LoadPlan
from bms_runtime.eod.simulate import has_load, simulate
from bms_runtime.eod.work import Work
from bms_runtime.estimate import Band
from bms_runtime.signals.live import Signals
from bms_runtime.soc.live import LiveSoc
from bms_runtime.util.arrays import BAND_SIGMAS

_IDLE = {
    "rest": Band(note=status.AT_REST),
    "charge": Band(note=status.CHARGING),
    "discharge": Band(note=status.LOAD_TOO_NEW),
}
_AT_CUTOFF = Band(0.0, 0.0, 0.0, "measured", status.AT_CUTOFF)
_AT_RESERVE = Band(0.0, 0.0, 0.0, "measured", status.AT_RESERVE)


@dataclass(slots=True)
class Countdown:
    """The latest forecast, and how things stood when it was made. Times are on the clock of `Signals.elapsed_s`."""

    forecast: Band = field(default_factory=Band)
    made_s: float = 0.0
    due_s: float = 0.0  # 0 while there is no forecast to count down.
    unplanned_c_rate: float | None = None  # The load that the forecast assumed, where it had no plan.
    running: bool = True
    # With no plan it is counted down by charge too: a burst of load may or may not be made up for.
    drawn: float = 0.0
    pace_c_rate: float | None = None
    pause_ratio: float = 1.0  # The time with the usual pauses, over that without.
    at_working_pace: bool = False
    reserve_soc: float = 0.0
    alert_v: float = 0.0  # A voltage under this is news, whatever the time.


@dataclass(slots=True)
class LiveEod:
    log: DischargeLog = field(default_factory=DischargeLog)
    countdown: Countdown = field(default_factory=Countdown)
    work: Work = field(default_factory=Work)

    @property
    def has_forecast(self) -> bool:
        return bool(self.countdown.due_s)

    @property
    def planned(self) -> bool:
        """Whether the latest forecast followed a plan."""
        return self.countdown.unplanned_c_rate is None

    def add(self, profile: CellProfile, signals: Signals, soc: LiveSoc, dt_s: float, soc_now: float) -> None:
        self.log.add(profile, signals, soc.ekf, dt_s, soc_now)
        work = self.work
        was_pausing = work.pausing
        resumed = work.add(signals.load, self.log, -soc.ekf.ecm_state.c_rate, dt_s)
        if (resumed or work.pausing != was_pausing) and not self.planned:
            self.expire()

    def expire(self) -> None:
        self.countdown.due_s = 0.0

    def review(self, signals: Signals, soc: LiveSoc, at_cutoff: bool, plan: LoadPlan | None) -> bool:
        """Drop a forecast that no longer applies, and return whether to make a new one."""
        countdown = self.countdown
        running = signals.load.running
        if running and at_cutoff:
            self.expire()
            return False
        news = signals.voltage_v < countdown.alert_v
        if (assumed_c_rate := countdown.unplanned_c_rate) is not None:
            if running != countdown.running:
                self.expire()
            elif abs(signals.load.mean_c_rate - assumed_c_rate) > tuning.LOAD_CHANGE * assumed_c_rate:
                news = True
        if news:
            countdown.due_s = min(countdown.due_s, countdown.made_s + tuning.SOONEST_S)
        if signals.elapsed_s < countdown.due_s:
            return False
        if not has_load(signals, soc.ekf, self.log, plan):
            self.expire()
            return False
        return True

    def renew(self, cell: Cell, signals: Signals, soc: LiveSoc, plan: LoadPlan | None) -> None:
        """Make the forecast that `review` has called for."""
        start = ForecastState.of(cell.profile, signals, soc, self.log)
        simulation = simulate(start, plan, cell.series, cell.parallel)
        assert simulation
        forecast = forecast_end(cell, simulation).band
        planned = simulation.load.planned
        load = signals.load
        pace_c_rate = simulation.mean_c_rate if load.running and not planned else None
        ratio = 1.0
        with_long_pauses = simulation.pattern is not None and simulation.pattern.has_pauses
        working_c_rate = self.work.pace_c_rate(self.log, soc.offset_c_rate, with_long_pauses)
        if pace_c_rate and working_c_rate:
            # The network may have put some of the pauses down as charge, and there is no more than the SoC shows.
            most_s = (max(start.soc, 0.0) + tuning.SPARE_SOC) * start.capacity * 3600 / working_c_rate
            excess = (forecast.value or 0.0) / most_s
            # Where the two paces agree, the network's own is the finer.
            if self.work.pausing or excess > 1 or abs(working_c_rate / pace_c_rate - 1) > tuning.PAUSED_SHARE:
                ratio = working_c_rate / pace_c_rate
                pace_c_rate = working_c_rate
                note = status.PAUSED if self.work.pausing else forecast.note
                forecast = forecast.at_pace(max(ratio, excess), BAND_SIGMAS * trip_sigma(simulation), note)
        lowest_v = float(min(start.now.blocks[:, VOLTAGE_V].min(initial=math.inf), signals.voltage_v))
        cutoff_v = cell.profile.cutoff_v
        self.countdown = Countdown(
            forecast=forecast,
            made_s=signals.elapsed_s,
            due_s=signals.elapsed_s + self._wait_s(signals, forecast, planned),
            unplanned_c_rate=None if planned else load.mean_c_rate,
            running=load.running,
            drawn=self.log.drawn,
            pace_c_rate=pace_c_rate,
            pause_ratio=ratio if with_long_pauses and ratio > 1 else self.work.pause_ratio,
            at_working_pace=ratio != 1,
            reserve_soc=cell.reserve_soc,
            alert_v=cutoff_v + min((lowest_v - cutoff_v) / 2, tuning.NEAR_CUTOFF_V),
        )

    def band(self, signals: Signals, at_cutoff: bool, at_reserve: bool) -> Band:
        countdown = self.countdown
        if at_reserve and not at_cutoff and (countdown.due_s or signals.load.running):
            return _AT_RESERVE
        if not countdown.due_s:
            return _AT_CUTOFF if at_cutoff and signals.load.running else _IDLE[signals.load.mode]
        by_time_s = signals.elapsed_s - countdown.made_s
        if not countdown.pace_c_rate:
            return countdown.forecast.less(by_time_s)
        drawn = self.log.drawn - countdown.drawn
        by_charge_s = drawn * 3600.0 / countdown.pace_c_rate if drawn > 0.0 else 0.0
        if countdown.forecast.note == status.PAUSED:
            return countdown.forecast.less(by_charge_s)
        return countdown.forecast.less((by_time_s + by_charge_s) / 2.0, abs(by_time_s - by_charge_s) / 2.0)

    def with_pauses_s(self, eod: Band) -> float | None:
        """A plan has its own pauses in it."""
        return eod.value and eod.value * (1.0 if self.planned else self.countdown.pause_ratio)

    def _wait_s(self, signals: Signals, forecast: Band, planned: bool) -> float:
        """News comes fastest in a young discharge, matters most near the end, and is lost in a dynamic load."""
        known = planned or self.log.level.held_s > tuning.STEADY_S
        least_s, wait_s = tuning.KNOWN_LOAD_WAITS_S if known else tuning.DYNAMIC_LOAD_WAITS_S
        if forecast.value is not None:
            wait_s = min(wait_s, forecast.value * tuning.RENEWAL_SHARE)
        if signals.load.running:
            wait_s = min(wait_s, signals.load.active_s)
        return max(wait_s, least_s)
