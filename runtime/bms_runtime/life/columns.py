"""The columns of ageing tables, with the names that cyclers and archives give them."""

from bms_bridge.tables.rows import Column
from bms_runtime.soh.history import QV_POINTS

_MEAN = "(avg|average|mean)"
_TEMPERATURE = "(temperature|temp)"
_CAPACITY = "cap(acity|acitance)?"

CELL = Column("cell", text=True)
CYCLE = Column(
    "cycle",
    "cyc(le)?(index|number|num|no|nr|id|count|c)?|cycles|循环(序?号|次数)?|zyklus totalcycles?"
    " efc|equivalent(full)?cycles",
    count=True,
    flag="--cycle-column",
)
DAYS = Column(
    "days",
    "day|(age|elapsed|storage|calendar)(days?|time)|age",
    "time",
    "d",
    flag="--time-column",
    unit_flag="--time-unit",
)
CAPACITY = Column(
    "discharge_capacity_ah",
    f"(cycle)?(discharge|discharging|dchg|dchrg|dis){_CAPACITY}|{_CAPACITY}(dchg|discharge)|放电容量|entladekapazität"
    " qd(is|ischarge)?|ahout|ahdis(charge)?|discharge capacity",
    "charge",
    "Ah",
    flag="--capacity-column",
    unit_flag="--capacity-unit",
)
CHARGE = Column(
    "charge_capacity_ah",
    f"(cycle)?(charge|charging|chg){_CAPACITY}|{_CAPACITY}(chg|charge)|充电容量|ladekapazität"
    " qc(harge)?|ahin|ahch(arge)?",
    "charge",
    "Ah",
)
TEMPERATURE = Column(
    "temperature_avg_c",
    f"{_TEMPERATURE}{_MEAN}|{_MEAN}{_TEMPERATURE}|t{_MEAN} storage{_TEMPERATURE} {_TEMPERATURE}",
    "temperature",
    "degC",
    flag="--temperature-column",
)
SOC = Column("soc_avg", f"soc{_MEAN}|{_MEAN}soc (storage|resting)soc soc", flag="--soc-column")
DEPTH = Column("depth_of_discharge", "dod")
SIGMA = Column("capacity_sigma_ah", "capacitysigma", "charge", "Ah")
CHARGE_RATE = Column("charge_c_rate")
DISCHARGE_RATE = Column("discharge_c_rate")
PACE = Column("cycles_per_day")
DIRECTION = Column("direction", text=True)
CANDIDATE = Column("candidate", text=True)
QV = [Column(f"q_{point:03d}") for point in range(QV_POINTS)]

# A history's fields, and the columns that they come from unchanged.
FIELDS = {
    # Only its changes are read, so its unit does not matter.
    "resistance_ohm": Column("internal_resistance_ohm", "internalresistance(mohm)?|dcir|ir"),
    "temperature_c": TEMPERATURE,
    "relaxation_drop_v": Column("relaxation_drop_v"),
    "charge_c_rate": CHARGE_RATE,
    "discharge_c_rate": DISCHARGE_RATE,
    "days": DAYS,
    "soc": SOC,
    "depth": DEPTH,
}
