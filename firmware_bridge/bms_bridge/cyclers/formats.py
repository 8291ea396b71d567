"""The log formats that are known, one entry each, and which of them a table is."""

import re
from collections.abc import Sequence

from bms_bridge.cyclers.format import BATTERY, NEVER, Field, Format, LongForm
from bms_bridge.cyclers.names import squash
from bms_bridge.tables.header import SEARCH_ROWS
from bms_bridge.tables.table import Table

_VOLTS = "Voltage / V"
_AMPERES = "Current / A"
_DEGREES = "Battery Temperature / degC"
_PERCENT = "BMS SoC / %"
_FRACTION = "BMS SoC / 1"
_LOWEST = "Min Cell Voltage / V"
_HIGHEST = "Max Cell Voltage / V"
_ANY_OWNER = (BATTERY, "")
_SIGNAL = "name|sensor|metric|series|signal|topic|parameter|variable|entity|key|field|tag|pid|channel|measurement"


def _all(*names: str) -> str:
    return "^" + "".join(f"(?=.* (?:{name}) )" for name in names)


PLAIN = Format("generic", unsigned=True, guessed_units=True)
BDF = Format("bdf")
_BDF_NAMES = (
    {"test time / s", "voltage / v", "current / a"},
    {"test_time_second", "voltage_volt", "current_ampere"},
)

_CYCLERS = (
    Format("neware", containers=("nda", "ndax"), step_time="time.*", cycler=True),
    Format(
        "biologic",
        " (ecell|ewe)m?v | nschanges ",
        "(EC|BT)-Lab ASCII",
        header_at=r'^"?Nb header lines ?: *(\d{1,6})',
        cycler=True,
    ),
    Format("basytec", _all("dataset", "uv"), "Basytec", any_time_unit=True, cycler=True),
    Format("novonix", _all("runtimeh", "potentialv"), "Novonix", cycler=True),
    Format(
        "digatron",
        " progr?(time|zeit) | programduration| whaccu|" + _all("timestamp", "batterytempdegc"),
        cycler=True,
    ),
    Format(
        "gamry",
        _all("pt", "t", "vf", "im"),
        header_at=r"^CURVE\d*\WTABLE",
        fields=(Field("t", "Time / s"), Field("vf", _VOLTS), Field("im", _AMPERES), Field("temp", _DEGREES)),
        closed=True,
        cycler=True,
    ),
    Format("pec", _all("test", "cell", "step", r"totaltime\w*"), "^Request Year", instance="cell", cycler=True),
    Format(
        "zketech",
        preamble="EB Tester Software|zketech",
        steps=r'^[*" ]*\d+-\d+\W+([CD])-\w+\W+(\d+(?:\.\d+|,\d+(?=[;\t"]))?)',
        cycler=True,
    ),
    Format(
        "landt",
        " datetimeisostring |" + _all(r"testtime\w*", "record|systime"),
        "Landt",
        unsigned=True,
        any_time_unit=True,
        cycler=True,
    ),
    Format(
        "maccor",
        " dpttime | m?amphr |" + _all("rec", "md|es"),
        "Maccor|Today'+s Date",
        unsigned=True,
        days_first=True,
        any_time_unit=True,
        cycler=True,
    ),
    Format("batteryarchive", _all("environmenttemperaturec", "cycleindex"), cycler=True),
    Format(
        "neware",
        " record(id|index) | d?chgcap| realtime | (数据|记录)序号 |" + _all("datapoint", r"(total|cumulative)time\w*"),
        "Neware",
        unsigned=True,
        step_time="(time|时间|相对时间).*",
        cycler=True,
    ),
    Format("arbin", _all("testtimes?", "datapoint|stepindex", r"cycleindex|chargecapacity\w*"), cycler=True),
)

_VEHICLES = (
    Format(
        "ardupilot",
        _all("timeus", "volt", "curr", "currtot|voltr|inst|instance"),
        fields=(
            Field("timeus", "Time / us"),
            Field("volt", _VOLTS),
            Field("curr", _AMPERES),
            Field("temp", _DEGREES, missing=(0,), optional=True),
            Field("rempct", _PERCENT, missing=(0,), optional=True),
        ),
        closed=True,
        sign="discharge-positive",
        instance="inst|instance",
    ),
    Format("ardupilot", _all(r"bat\d?volt", r"bat\d?curr", r"time(stampms|us)"), sign="discharge-positive"),
    Format(
        "px4",
        _all("timestamp", "voltagev", "currenta", "dischargedmah|voltagefilteredv|currentaveragea|voltagecellv0"),
        containers=("ulog",),
        fields=(
            Field("timestamp", "Time / us"),
            Field("voltagev", _VOLTS, missing=(0,)),
            Field("currenta", _AMPERES, missing=(-1,)),
            Field("temperature", _DEGREES, missing=(0,), optional=True),
            Field("remaining", _FRACTION),
            Field(r"voltagecellv(\d+)", r"Cell \1 Voltage / V", missing=(0,), optional=True),
        ),
        closed=True,
        sign="discharge-positive",
        instance="instance",
    ),
    Format(
        "vesc",
        _all("mstoday", "inputvoltage", "currentin"),
        fields=(
            Field("mstoday", "Time / ms"),
            Field("inputvoltage", _VOLTS),
            # With a controller for each motor, the battery gives the sum of their currents.
            Field("currentinsetup", _AMPERES, needs=("numvescs", r"[2-9]\b")),
            Field("currentin", _AMPERES),
            Field("batterylevel", _FRACTION, missing=(0,), optional=True),
        ),
        closed=True,
        sign="discharge-positive",
        daily=True,
    ),
    Format(
        "vesc",
        _all(r"tday[a-z]+\d+", r"\w*inputvoltagev\d+"),  # Each name is key:label:unit:digits:flag:flag.
        fields=(
            Field(r"tday(?!pos)[a-z]+\d+", "Time / s"),
            Field(r"\w*inputvoltagev\d+", _VOLTS),
            Field(r"setupcurrbattery\w+", _AMPERES),
            Field(r"\w*current(in|battery)a\d+", _AMPERES),
        ),
        closed=True,
        sign="discharge-positive",
        daily=True,
    ),
    Format("floatcontrol", _all("ibattery", "imotor", "tmosfet"), sign="discharge-positive"),
    Format(
        "leafspy",
        _all("gids", "packvolts", "packamps"),
        fields=(
            Field("epochtime", "Unix Time"),  # The date beside it has no seconds.
            Field("datetime", "Date Time"),
            Field("packvolts", _VOLTS, missing=(0,)),
            Field("packamps", _AMPERES),
            Field("soc", "BMS SoC / ppm"),
            Field("mincpmv", "Min Cell Voltage / mV", missing=(0,)),
            Field("maxcpmv", "Max Cell Voltage / mV", missing=(0,)),
            Field(r"packt(\d)c", r"Temperature \1 / degC", optional=True),
            Field(r"cp(\d+)", r"Cell \1 Voltage / mV", missing=(0,), magnitude=True),  # Negative while balancing.
        ),
        closed=True,
        sign="discharge-positive",
    ),
    Format(
        "orion",
        " packamperagecurrent |" + _all("packstateofchargesoc", "packcurrent|packamperage"),
        fields=(
            Field("packvoltage", _VOLTS, missing=(0,)),  # Until the BMS first answers.
            Field("packsum(med)?voltage", _VOLTS, missing=(0,)),
            Field("pack(amperagecurrent|amperage|current)", _AMPERES),
            Field("packstateofchargesoc", _PERCENT),
            Field("lowestcellvoltage", _LOWEST, missing=(0,)),
            Field("highestcellvoltage", _HIGHEST, missing=(0,)),
        ),
        sign="discharge-positive",
    ),
    Format(
        "gbt32960",  # China's standard for vehicle telemetry, as fleets publish it.
        _all("hvvoltage|bmsbatteryvoltage", "hvcurrent|bmsbatterycurrent"),
        fields=(
            Field("hvvoltage|bmsbatteryvoltage", _VOLTS),
            Field("hvcurrent|bmsbatterycurrent", _AMPERES),
            Field("bcellsoc|vehbmspacksoc", _PERCENT),
            Field("bcellminvoltage|bmscellvoltagemin", _LOWEST, missing=(0, 65535, 65.535)),
            Field("bcellmaxvoltage|bmscellvoltagemax", _HIGHEST, missing=(0, 65535, 65.535)),
            Field("bcellmaxtemp|bmsprobetempmax", _DEGREES, missing=(-40, 215, 255)),
            Field("bcellmintemp|bmsprobetempmin", "Min Temperature / degC", missing=(-40, 215, 255)),
            Field(r"t(\d+)", r"Temperature \1 / degC", missing=(255,), offset=40),
        ),
        sign="discharge-positive",
    ),
    Format("mdf", containers=("mdf",), owners=_ANY_OWNER, guessed_units=True),
)

_MONITORS = (
    Format(
        "bqstudio",
        _all("sample", "datetime", "elapsedtime", "voltage", "logstatus|remcap|fullchgcap|rsoc|stateofchg"),
        fields=(
            Field("elapsedtime", "Time / s"),
            Field("voltage", "Voltage / mV"),
            Field("current", "Current / mA"),
            Field("av(g|erage)curr(ent)?", "Current / mA"),
            Field("temp(erature)?", _DEGREES),
            Field(r"ts(\d)temp", r"Temperature \1 / degC", missing=(0, -273.2, -273.1, -273.15), optional=True),
            Field("rsoc|stateofch(ar)?ge?|soc", _PERCENT),
            Field(r"(?:cellvolt(?:age)?|vcell)(\d+)", r"Cell \1 Voltage / mV", missing=(0,), optional=True),
        ),
        closed=True,
    ),
    Format(
        "victron",
        # The time's column is named by its zone.
        r"^ ((africa|america|asia|atlantic|australia|europe|indian|pacific)[a-z]+\d{0,4}|(etc)?(utc|gmt)\d{4}) "
        r"(?=.*voltage )",
        fields=(Field("timestamp.*", "Timestamp"),),
        grouped=True,
        owners=("battery monitor", "system overview", "ve bus", ""),
    ),
    Format(
        "homeassistant",
        _all("entityid", "state", "last(changed|updated)(ts)?"),
        long_form=LongForm("state", ("entityid",), "unit(ofmeasurement)?"),
        owners=_ANY_OWNER,
        changes_only=True,
    ),
    Format(
        "influxdb",
        _all("time", "value", "field", "measurement|table"),
        long_form=LongForm(
            "value",
            (
                "measurement",
                "(?!(result|table|start|stop|time|value|field|measurement|entityid)$).+",
                "entityid",
                "field",
            ),
            "measurement|unit(ofmeasurement)?",
        ),
        owners=_ANY_OWNER,
    ),
    Format(
        "generic",
        r"^(?!.*(volt|curr))(?=(\s\w*){3,9} $)" + _all(_SIGNAL, "(physical)?value", r"\w*(time|date|seconds)\w*"),
        long_form=LongForm("(physical)?value", ("device|host", _SIGNAL), "units?"),
        owners=_ANY_OWNER,
        guessed_units=True,
    ),
)

FORMATS = (*_CYCLERS, *_VEHICLES, *_MONITORS)
# Those whose header the usual names would not find.
_OWN_HEADERS = tuple(one for one in FORMATS if one.fields or one.long_form)


def identify(table: Table) -> Format:
    if known := next((one for one in FORMATS if table.container in one.containers), None):
        return known
    if any(names <= {name.lower() for name in table.header} for names in _BDF_NAMES):
        return BDF
    by_preamble = (one for one in FORMATS if re.search(one.preamble, table.preamble[:300], re.I))
    return _by_names(table.header, (*_OWN_HEADERS, *FORMATS)) or next(by_preamble, PLAIN)


def is_own_header(names: Sequence[str]) -> bool:
    return _by_names([name for name in names if name[:1].isalpha() or name[:1] == "_"], _OWN_HEADERS) is not None


def _by_names(names: Sequence[str], formats: Sequence[Format]) -> Format | None:
    header = f" {' '.join(squash(name[:80]) for name in names[:1000])} "
    return next((one for one in formats if re.search(one.names, header)), None)


def title_lines(lines: Sequence[str]) -> int:
    """How many lines come before the header, where a format says. Its settings could else be taken for one."""
    start = "\n".join(lines[:SEARCH_ROWS])
    for one in FORMATS:
        if one.header_at != NEVER and (found := re.search(one.header_at, start, re.M)):
            return max(int(found[1]) - 1, 0) if found.groups() else start.count("\n", 0, found.end()) + 1
    return 0
