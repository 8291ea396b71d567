"""The last word of each kind of sensor, held against the pack's ratings."""

from dataclasses import dataclass, field

from bms_runtime.alarms import names
from bms_runtime.alarms.extremes import Extremes
from bms_runtime.alarms.thermal import ThermalWatch
from bms_runtime.cell.cell import Cell
from bms_runtime.power.ratings import Ratings
from bms_runtime.power.tuning import CHARGING_SHARE, OVER_RATING
from bms_runtime.signals.codes import is_current_code, is_voltage_code
from bms_runtime.signals.sensed import Sensed


@dataclass(slots=True)
class Sensors:
    mean_v: Extremes = field(default_factory=Extremes)  # The pack's voltage over the series count.
    cells_v: Extremes = field(default_factory=Extremes)
    current_a: Extremes = field(default_factory=Extremes)
    probes_c: Extremes = field(default_factory=Extremes)
    thermal: ThermalWatch = field(default_factory=ThermalWatch)

    @property
    def lacking(self) -> bool:
        """Whether the last sample lacked a sensor."""
        return bool(self.mean_v.missing or self.cells_v.missing or self.current_a.missing or self.probes_c.missing)

    @property
    def vanished(self) -> bool:
        return any(kind.vanished for kind in (self.mean_v, self.cells_v, self.current_a, self.probes_c))

    def read(self, cell: Cell, ratings: Ratings, sensed: Sensed, dt_s: float) -> None:
        current_a = sensed.current_a
        if current_a is not None and not -ratings.max_discharge_a <= current_a <= ratings.max_charge_a:
            current_a = None if is_current_code(current_a) else current_a
        self.current_a.read_only(current_a)
        c_rate = (self.current_a.low or 0.0) / cell.pack_capacity_ah
        self._read_probes(sensed, dt_s, c_rate)

        mean_v = None
        if (pack_v := sensed.voltage_v) is not None:
            mean_v = pack_v / cell.series
            if not ratings.min_cell_v <= mean_v <= ratings.max_cell_v and is_voltage_code(pack_v):
                mean_v = None
        self.mean_v.read_only(mean_v)
        low_v = mean_v
        if cells := sensed.cells:
            self.cells_v.read(cells.low_v, cells.high_v, cells.sensors, coded=not cells.sensors)
            low_v = mean_v if cells.low_v is None else cells.low_v
        elif self.cells_v.runs or self.cells_v.expected:
            self.cells_v.read(None, None, 0)
        if low_v is not None:
            possible_v = mean_v if mean_v is not None and mean_v <= ratings.max_cell_v else None
            self.thermal.read_voltage(possible_v, low_v, self.probes_c.high, dt_s, c_rate)

    def beyond(self, ratings: Ratings) -> int:
        """The alarms whose limits these readings pass."""
        present = 0
        for voltages in (self.mean_v, self.cells_v):
            if voltages.low is not None and voltages.low < ratings.min_cell_v:
                present |= names.VOLTAGE_LOW
            if voltages.high is not None and voltages.high > ratings.max_cell_v:
                present |= names.VOLTAGE_HIGH
        current_a = self.current_a.low or 0.0
        if -current_a > ratings.max_discharge_a * OVER_RATING:
            present |= names.DISCHARGE_CURRENT_HIGH
        elif current_a > ratings.max_charge_a * OVER_RATING:
            present |= names.CHARGE_CURRENT_HIGH
        probes = self.probes_c
        if probes.low is not None and probes.high is not None:
            charging = current_a > CHARGING_SHARE * ratings.max_charge_a
            coldest_c, hottest_c = ratings.charge_range_c if charging else ratings.discharge_range_c
            if probes.low < coldest_c:
                present |= names.TEMPERATURE_LOW
            if probes.high > hottest_c:
                present |= names.TEMPERATURE_HIGH
        return present

    def acknowledge(self) -> None:
        self.thermal.start_over(self.thermal.last_c)
        for kind in (self.cells_v, self.probes_c):
            if kind.missing:
                kind.expect_less()

    def _read_probes(self, sensed: Sensed, dt_s: float, c_rate: float) -> None:
        probes = self.probes_c
        thermal = self.thermal
        if probes_c := sensed.probes_c:
            hottest_c = max(probes_c)
            if len(probes_c) > probes.expected:
                thermal.start_over(hottest_c or None)
            probes.read(min(probes_c), hottest_c, len(probes_c))
            # A held value keeps the baseline up while a probe is away, but is no further reading of a rise.
            thermal.read_probe(hottest_c if thermal.rising else probes.high, dt_s, c_rate)
        elif probes.runs or probes.expected or sensed.probe_coded:
            probes.read(None, None, 0, sensed.probe_coded)
            thermal.read_probe(None, dt_s, c_rate)
