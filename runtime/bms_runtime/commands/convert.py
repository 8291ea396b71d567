"""`bms convert`."""

import gzip
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import chain
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from bms_bridge import InputError, LogOptions
from bms_bridge.audit import Audit
from bms_bridge.batch import Batch
from bms_bridge.cyclers.pack_columns import LISTED_PROBE
from bms_bridge.errors import needs_extra
from bms_bridge.logs import open_log
from bms_bridge.sampler import CELL, CELL_MAX, CELL_MIN, PROBE
from bms_runtime.commands.errors import clear_errors, warn
from bms_runtime.commands.files import STDOUT, check_outputs, replacing, replacing_path
from bms_runtime.commands.log_flags import with_log_flags

BDF_COLUMNS = ("Test Time / s", "Voltage / V", "Current / A", "Surface Temperature / degC")
_BMS_SOC = "BMS SoC / 1"
_EXTREMES = {CELL_MIN: "Min Cell Voltage / V", CELL_MAX: "Max Cell Voltage / V"}
_NUMBERED = {CELL: "Cell {} Voltage / V", PROBE: LISTED_PROBE}


@with_log_flags
def convert(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A cycler's file, a plain table or a CAN log.")],
    out: Annotated[Path, typer.Option(help="CSV; or by its name, .gz or .parquet. Default: stdout.")] = STDOUT,
    *,
    options: LogOptions,
) -> None:
    """Write a log's measurements, with its BMS SoC, cells, probes and flags, in the Battery Data Format."""
    with clear_errors():
        check_outputs([out], [log])
        audit = Audit()
        with open_log(log, options) as opened:
            batches = audit.tidied(opened.batches)
            if (first := next(batches, None)) is None:
                raise InputError(f"{log} has no row with a time, a voltage and a current. {' '.join(opened.warnings)}")
            has_temperature = any(name in opened.columns for name in ("temperature", "temperatures", "ambient"))
            names = list(BDF_COLUMNS[: 3 + has_temperature])
            if "ambient" in opened.columns and "temperature" not in opened.columns:
                names[3] = "Ambient Temperature / degC"
            has_soc = "soc" in opened.columns
            signals = list(first.signals)
            names += [_BMS_SOC] * has_soc + [_label(signal) for signal in signals]
            tables = (_table(batch, has_temperature, has_soc, signals) for batch in chain([first], batches))
            (_write_parquet if out.suffix == ".parquet" else _write_text)(out, names, tables)
            if late := [_label(signal) for signal in audit.signals if signal not in signals]:
                opened.warnings.append(f"These begin too far into the log to get a column: {', '.join(late)}.")
            if "soc" in opened.columns and not has_soc:
                opened.warnings.append("The BMS's SoC begins too far into the log to get a column, and was left out.")
        for warning in opened.warnings + audit.warnings(opened):
            warn(f"{log}: {warning}")
        if out != STDOUT:
            typer.echo(f"Wrote {audit.rows:,} rows to {out}.", err=True)


def _label(signal: str) -> str:
    """A flag's column is named as its signal is."""
    for prefix, label in _NUMBERED.items():
        if signal.startswith(prefix):
            return label.format(signal.removeprefix(prefix))
    return _EXTREMES.get(signal, signal)


def _table(batch: Batch, has_temperature: bool, has_soc: bool, signals: list[str]) -> np.ndarray:
    columns = [*batch[: 3 + has_temperature], *[batch.bms_soc] * has_soc, *(batch.signals[name] for name in signals)]
    return np.array(columns, float)


def _write_text(out: Path, names: list[str], tables: Iterator[np.ndarray]) -> None:
    row = ",".join(["%.15g"] + ["%.10g"] * (len(names) - 1)) + "\n"
    packed = out.suffix == ".gz"
    with (
        replacing_path(out) if packed else nullcontext(out) as path,
        gzip.open(path, "wt", encoding="utf-8") if packed else replacing(out) as file,
    ):
        file.write(",".join(names) + "\n")
        for table in tables:
            values = table.T
            file.write((row * len(values) % tuple(values.ravel().tolist())).replace("nan", ""))


def _write_parquet(out: Path, names: list[str], tables: Iterator[np.ndarray]) -> None:
    with needs_extra("parquet", "Writing Parquet"):
        import pyarrow as pa
        import pyarrow.parquet as pq

    schema = pa.schema([(name, pa.float64()) for name in names])
    with replacing_path(out) as path, pq.ParquetWriter(path, schema) as writer:
        for table in tables:
            writer.write_table(pa.table([pa.array(column, from_pandas=True) for column in table], schema=schema))
