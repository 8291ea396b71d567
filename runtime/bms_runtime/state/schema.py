"""The schema of the stored state. It imports no working class, so reshaping those cannot change the format.

No field has a default, and an unknown one is refused: only a migration fills anything in. Once this version is
released, a change here takes the next version and a step in `migrations`. To follow a renamed attribute without that,
keep its stored name with `msgspec.field(name=...)`.

Voltages are one cell's. A charge is a share of the nominal capacity.
"""

from typing import Annotated, Literal

import msgspec

from bms_runtime.util.arrays import Array

STATE_VERSION = 2
_Positive = Annotated[float, msgspec.Meta(gt=0)]
_NotNegative = Annotated[float, msgspec.Meta(ge=0)]
_Count = Annotated[int, msgspec.Meta(ge=0)]
_Bits = Annotated[int, msgspec.Meta(ge=0, lt=1 << 16)]


class Stored(msgspec.Struct, forbid_unknown_fields=True):
    pass


class Gaussian(Stored):
    """Named values, and their covariance in the order of `names`."""

    names: list[str]
    mean: list[float]
    covariance: Array


class Basis(Stored):
    """The pack, and the values of its profile that the learned capacity and resistance are relative to."""

    pack: str
    slow_capacity_ah: _Positive
    pulse_v_per_c: _Positive


# What the pack has learned.


class IdleLevel(Stored):
    reading_c_rate: float
    dwell_s: _NotNegative


class CellSpread(Stored):
    below_v: float
    above_v: float
    apart_v: float | None
    own_mean: bool


class OperatingPoint(Stored):
    mean_c_rate: float
    peak_c_rate: float
    temperature_c: float


class HealthRecord(Stored):
    cycles: float
    soh: float
    resistance_ohm: float | None
    temperature_c: float | None
    discharge_c_rate: float
    charge_c_rate: float | None
    efficiency: float | None
    relaxation_drop_v: float | None
    clock_s: float | None
    soh_sigma: _NotNegative | None
    depth: _NotNegative | None
    mean_temperature_c: float | None
    mean_soc: float | None


class Exposure(Stored):
    until_s: float
    due_s: float
    span_s: float
    soc_by_s: float
    probed_s: float
    temperature_by_s: float


class UseMark(Stored):
    clock_s: float
    cycles: float
    temperature_c: float | None
    soc: float | None


class QvCurve(Stored):
    """`drawn` is in ten-thousandths, at each voltage of the grid from the point `first` downwards."""

    cycles: float
    first: _Count
    drawn: list[int]


class Soh(Stored):
    value: float | None
    variance: _NotNegative
    step_sigma: _Positive


class PastDischarge(Stored):
    """`blocks` has a list per column of the log of discharges, and `end` a value."""

    start_depth: float
    start_v: float
    start_temperature_c: float
    idle_s: _NotNegative
    refill: float
    mean_c_rate: float
    blocks: dict[str, list[float]]
    end: dict[str, float] | None
    outline_v: list[float]
    outline_drop_v: list[float]


class Certainty(Stored):
    soc_variance: _NotNegative
    gap_variance: _NotNegative
    capacity_variance: _NotNegative
    depth_variance: _NotNegative
    offset_variance: _NotNegative
    misfit: float
    other_chemistry: bool


class ChargeEnds(Stored):
    full_v: float | None
    lower_ends: _Count
    last_end_v: float
    highest_v: float
    trough_soc: float
    peak_soc: float
    peak_v: float
    most_c_rate: float
    most_v: float


class CellParameters(Stored):
    """The OCV at each `soc`, and the other parameters by name."""

    soc: list[float]
    ocv_v: list[float]
    others: dict[str, float]


class LearnedCell(Stored):
    """`keyframes` has a list per column."""

    parameters: CellParameters
    keyframes: dict[str, list[float]]
    certainty: Certainty
    full_soc: _Positive
    moved_chance: _NotNegative
    charge_ends: ChargeEnds


class PooledSoh(Stored):
    soh: float
    found: _Positive
    found_sigma: _Positive
    least_sigma: _Positive
    cycles: float
    scale: _Positive


class Finding(Stored):
    drifting: bool
    imbalanced: bool
    cell: _Count | None
    cause: str | None
    cost: float | None
    imbalance: float | None


class Cells(Stored):
    """A row per cell: its states in the order of `names`, and the upper triangle of their covariance."""

    names: list[str]
    mean: Array
    covariance: Array
    soc: float
    numbered: bool
    since_s: _NotNegative
    finding: Finding


class Learned(Stored):
    pulse_v_per_c: _Positive | None  # Of the circuit that the EKF's resistance is a ratio to. None in version 1.
    cycles: _NotNegative
    age_s: float
    ekf: Gaussian  # SoC, the sensor's offset, capacity and resistance among them.
    cell: LearnedCell | None  # None in a state from version 1, which did not learn it.
    usual_idle: IdleLevel
    rival_idle: IdleLevel
    sign_agreement: float
    cell_spread: CellSpread
    cells: Cells | None  # None until cells' voltages have been seen.
    soh: Soh
    pooled_soh: PooledSoh | None
    measured_cycles: float | None
    usual_load: OperatingPoint | None
    health_record: list[HealthRecord]
    exposure: Exposure
    use_mark: UseMark | None
    qv_curves: list[QvCurve]
    capacity_rls: Gaussian
    discharges: list[PastDischarge]  # The latest last, which may be under way.


# What is under way, so that a log gives the same rows in two parts as in one.


class Clock(Stored):
    time_s: float | None
    behind: _Count
    behind_s: float
    leap_s: float | None
    new_log: bool
    interrupted: bool
    usual_step_s: _Positive


class WildCurrent(Stored):
    held: _Count


class StuckVoltage(Stored):
    voltage_v: float | None
    resolution_v: float | None
    c_rate: float
    time_s: float
    start_soc: float | None
    moved: float
    steps: _Count


class UnseenDrain(Stored):
    idle_s: float | None
    charged_last: bool
    highest_v: float
    smooth_v: float
    soc_sigma: _NotNegative


class Screening(Stored):
    held_spike: bool
    wild: WildCurrent
    stuck: StuckVoltage
    was_stuck: bool
    drain: UnseenDrain
    rejected: _Count
    repeated: _Count


class SmallCurrent(Stored):
    mean_c_rate: float
    noise_c_rate: float
    samples: _Count


class LoadStatistics(Stored):
    mode: Literal["rest", "charge", "discharge"]
    mean_c_rate: float
    peak_c_rate: float
    recent_c_rate: float
    swing_c_rate: float
    active_s: _NotNegative
    loaded_samples: _Count
    pause_s: _NotNegative
    pause_charge: float
    small: SmallCurrent


class Signals(Stored):
    clock: Clock
    screening: Screening
    load: LoadStatistics
    elapsed_s: float
    voltage_v: float
    c_rate: float
    temperature_c: float | None


class EcmState(Stored):
    c_rate: float
    fast_c_rate: float
    slow_c_rate: float
    diffusion_c_rate: float
    hysteresis: float


class Counting(Stored):
    ecm_state: EcmState
    since_start_s: _NotNegative
    pending_s: _NotNegative
    pending_charge: float
    step_s: _NotNegative
    misfit: float
    weak_cell: bool


class SteadyReadings(Stored):
    steady_s: float
    span_s: float
    count: _Count
    total: float
    total_of_squares: float


class FullToFull(Stored):
    hours: float | None
    net: float
    throughput: float


class Span(Stored):
    length_s: _NotNegative
    voltage_v: float
    c_rate: float
    fast_c_rate: float
    slow_c_rate: float
    diffusion_c_rate: float
    hysteresis: float
    c_rate_squared: float
    swing_squared: float
    swing_by_voltage: float
    swing_by_fast: float


class Spans(Stored):
    ecm_state: EcmState | None
    smooth_v: float
    smooth_fast_c_rate: float
    sums: Span


class Averages(Stored):
    weight: float
    corrected_soc: float
    series_soc: float
    scaled_soc: float
    unloaded_v: float
    c_rate: float
    heat: float


class Slope(Stored):
    product: float
    square: float


class LastSpan(Stored):
    voltage_v: float
    c_rate: float
    drop_v: float
    moved_soc: float


class SocTokens(Stored):
    age_s: _NotNegative
    base_soc: float
    resistance_ratio: float
    short: Averages
    medium: Averages
    long: Averages
    quick: Slope
    slow: Slope
    last: LastSpan | None


class SocReader(Stored):
    spans: Spans
    tokens: SocTokens
    window: Array  # The network's inputs, whose columns belong to the bundle format.
    previous: Array


class Fusion(Stored):
    reader: SocReader
    fused: bool
    network_leads: bool
    extra_sigma: float
    odd_resistance: float
    after_full: bool
    least_sigma: float
    skipped: bool
    searching: bool
    advice_soc: float
    advice_sigma: _Positive | None


class Residual(Stored):
    elapsed_s: float
    voltage_v: float
    c_rate: float
    error_v: float


class CountCheck(Stored):
    excess_v: float
    error_soc: float
    sigma: _NotNegative


class BmsDrift(Stored):
    beyond_band: float


class FrameSums(Stored):
    first_charge: float
    first_v: float
    first_c_rate: float
    span_s: _Positive
    samples: _Count
    charge: float
    hours: float
    voltage_v: float
    c_rate: float
    c_rate_squared: float
    slow_c_rate: float
    diffusion_c_rate: float
    hysteresis: float
    temperature_c: float
    swing_squared: float
    swing_by_voltage: float
    voltage_swing_squared: float
    bms_soc: float
    bms_span_s: float


class Framer(Stored):
    charge: float
    hours: float
    variance: float
    gap_s: float
    unseen: float
    since_gap_s: float
    last_c_rate: float
    smooth_v: float
    smooth_c_rate: float
    sums: FrameSums | None


class KneeWatch(Stored):
    at_knee: bool
    near_knee: bool
    base_v: float | None
    base_c_rate: float


class OpenGap(Stored):
    parameters: CellParameters
    rest_soc: float
    rest_sigma: _NotNegative
    moved_chance: _NotNegative
    moved_sigma: _NotNegative
    upward_chance: _NotNegative
    frames: _Count


class Learning(Stored):
    framer: Framer
    knee: KneeWatch
    gap: OpenGap | None
    unsolved: _Count
    jumped: bool


class Soc(Stored):
    learner_leads: bool
    unshown_soc: float
    count_check: CountCheck
    bms_drift: BmsDrift
    initial_soc: float | None
    full_to_full: FullToFull
    fusion: Fusion
    at_full: bool
    residuals: list[Residual]
    shifts: tuple[float, float, float]


class DischargePoint(Stored):
    drawn: float
    soc: float
    load: OperatingPoint
    ecm_state: EcmState


class QvSweep(Stored):
    first: _Count
    drawn: list[int]
    last_v: float | None
    last_drawn: float


class Charging(Stored):
    from_empty: bool
    charge: float
    rate_by_charge: float
    rest_s: float
    rested_from_v: float | None
    relaxation_drop_v: float | None


class Discharge(Stored):
    start_soc: float
    start_sigma: float
    drawn: float
    voltage_v: float
    deepest: DischargePoint | None
    cutoff: DischargePoint | None
    sweep: QvSweep
    read_early: bool
    charged: Charging | None


class FirstSoh(Stored):
    soh: float
    sigma: float


class Cycle(Stored):
    discharge: Discharge
    charging: Charging
    first: FirstSoh | None


class EarlyReading(Stored):
    voltage_v: float | None
    c_rate: _Positive
    idle_s: float
    temperature_c: float


class CapacityPrediction(Stored):
    regressors: list[float] | None  # In the order of `Learned.capacity_rls`.
    last: EarlyReading | None
    change: float


class OpenBlock(Stored):
    from_drawn: float
    span_s: float
    pause_s: float
    lowest: Annotated[list[float], msgspec.Meta(min_length=7, max_length=7)] | None  # A block from `drawn` on.


class LoadLevel(Stored):
    c_rate: float
    held_s: float
    changes: _Count


class Logging(Stored):
    over: bool
    drawn: float
    deepest: float
    loaded_at_s: float | None
    unloaded_s: float
    soc: float
    voltage_v: float
    block: OpenBlock
    level: LoadLevel


class Band(Stored):
    low: float | None
    value: float | None
    high: float | None
    method: str | None
    note: str | None


class Countdown(Stored):
    forecast: Band
    made_s: float
    due_s: float
    unplanned_c_rate: float | None
    running: bool
    drawn: float
    pace_c_rate: float | None
    pause_ratio: _Positive
    at_working_pace: bool
    reserve_soc: float
    alert_v: float


class Work(Stored):
    load_c_rate: float
    seen: _NotNegative
    charge: float
    span_s: _NotNegative
    paused_s: _NotNegative
    idle_s: _NotNegative
    idle_charge: float
    counted_s: _NotNegative
    light_s: _NotNegative
    broken: bool
    recharged: bool


class EnergyCurve(Stored):
    mean_c_rate: float
    temperature_c: float
    log_resistance: float
    integral_v: list[float]
    end_soc: float
    peak_c_rate: float | None


class ChargeForecast(Stored):
    c_rate: float
    made_s: float
    left_s: float


class SafeShares(Stored):
    charge: float
    discharge: float
    c_rate: float
    ratings: tuple[float, float, float, float]
    made_s: float
    cell_v: float
    slack_v: float


class Power(Stored):
    shares: SafeShares | None
    curve: EnergyCurve | None
    charge: ChargeForecast | None


class Block(Stored):
    apart_v: Array
    squares_v2: Array
    lacking: Array
    samples: _Count
    span_s: _NotNegative
    mean_v: float
    soc: float
    c_rate: float
    slow_c_rate: float
    hysteresis: float


class Extremes(Stored):
    low: float | None
    high: float | None
    expected: _Count
    missing: _Count
    usual_missing: _NotNegative
    runs: _Count


class ThermalWatch(Stored):
    usual_c: float | None
    last_c: float | None
    unread_s: _NotNegative
    recent_v: float | None
    rising: _Count
    collapsed: _Count


class BmsFlags(Stored):
    standing: list[str]


class Debounce(Stored):
    raised: _Bits
    changing_s: dict[_Bits, float]


class Sensors(Stored):
    mean_v: Extremes
    cells_v: Extremes
    current_a: Extremes
    probes_c: Extremes
    thermal: ThermalWatch


class Alarms(Stored):
    """A set of alarms has the bits that it has on CAN."""

    sensors: Sensors
    flags: BmsFlags
    debounce: Debounce
    present: _Bits
    time_s: float | None
    dt_s: _NotNegative
    waking_s: float


class UnderWay(Stored):
    signals: Signals
    counting: Counting
    steady_readings: SteadyReadings
    soc: Soc
    learning: Learning | None  # None where `Learned.cell` is.
    cycle: Cycle
    capacity_prediction: CapacityPrediction
    logging: Logging
    countdown: Countdown
    work: Work
    power: Power
    block: Block | None
    alarms: Alarms


class State(Stored):
    format_version: int
    pack: str
    basis: Basis | None  # None in a state from version 1, which did not record it.
    learned: Learned
    under_way: UnderWay
