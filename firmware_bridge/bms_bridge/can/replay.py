"""A log of CAN frames as a log of measurements."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from statistics import fmean
from typing import BinaryIO

import msgspec
import numpy as np

from bms_bridge.batch import Batch, Log
from bms_bridge.can.decoders import Decoder, new_decoder, read_map
from bms_bridge.can.frame import Frame, Skipped
from bms_bridge.can.recordings import read_frames
from bms_bridge.can.stale import JITTER_S, LOOK_AHEAD_FRAMES, count_stale
from bms_bridge.errors import InputError
from bms_bridge.options import LogOptions
from bms_bridge.sampler import CELL, CELL_MAX, CELL_MIN, CURRENT, PROBE, VOLTAGE, Reading, Sampler, tripped_value
from bms_bridge.units import find_unit

_PERIOD_S, _STALE_S = 1.0, 10.0
_MAX_IDENTIFIERS = 4096


def can_log(path: Path, file: BinaryIO, kind: str, options: LogOptions, every_frame: bool) -> Log:
    log = Log("can", kind, {}, {}, "unknown", iter(()), [])
    replay = _Replay(path, _frames(path, file, kind, options, log), log, options.frame_period_s, every_frame)
    if options.can:
        signals = read_map(options.can)
        signals = msgspec.structs.replace(signals, sign=options.sign or signals.sign)
        decoder = new_decoder(signals)
        log.columns, log.sign, log.batches = decoder.names, signals.sign, replay.batches(decoder)
        return log
    advice = "Say how to decode it: --can pylontech, or --can MAP.toml with a DBC and its signals."
    if not every_frame:
        raise InputError(f"{path} is a log of CAN frames. {advice}")
    log.warnings.append(f"No frame was decoded. {advice}")
    for _ in replay.frames():
        pass
    return log


def _frames(path: Path, file: BinaryIO, kind: str, options: LogOptions, log: Log) -> Iterator[Frame]:
    unit = find_unit("time", options.time_unit or "")
    skipped = Skipped()
    yield from read_frames(path, file, kind, unit.scale if unit else None, skipped)
    log.warnings += skipped.warnings()


def _whole(readings: Iterator[Reading | None]) -> Iterator[Reading]:
    """Those with a voltage and a current. What tripped in the others is handed on to the next."""
    tripped: dict[str, float] = {}
    for reading in filter(None, readings):
        if reading.voltage_v is None or reading.current_a is None:
            tripped |= {name: state for name, state in reading.flags.items() if state == tripped_value(name)}
        else:
            yield reading._replace(signals={**reading.signals, **tripped}) if tripped else reading
            tripped = {}


def _batch(readings: list[Reading]) -> Batch:
    rows = [(*one[:3], fmean(one.temperatures_c or [math.nan]), one.bms_soc) for one in readings]
    time_s, voltage_v, current_a, temperature_c, bms_soc = np.array(rows, float).T
    signals = _numbered(CELL, [one.cell_voltages_v for one in readings])
    probes = _numbered(PROBE, [one.probes_c for one in readings])
    signals |= probes if len(probes) > 1 else {}  # A lone probe is the temperature.
    for name in dict.fromkeys(name for one in readings for name in (CELL_MIN, CELL_MAX, *one.flags)):
        values = np.array([one.signals.get(name, math.nan) for one in readings])
        signals |= {} if np.isnan(values).all() else {name: values}
    return Batch(time_s, voltage_v, current_a, temperature_c, bms_soc=bms_soc, signals=signals)


def _numbered(prefix: str, rows: Sequence[np.ndarray | tuple[float, ...] | None]) -> dict[str, np.ndarray]:
    """Rows grow longer as more of the pack is heard from."""
    known = {at: row for at, row in enumerate(rows) if row is not None}
    table = np.full((len(rows), max(map(len, known.values()), default=0)), np.nan)
    for at, row in known.items():
        table[at, : len(row)] = row
    return {f"{prefix}{number}": column for number, column in enumerate(table.T, 1)}


class _Replay:
    def __init__(self, path: Path, frames: Iterator[Frame], log: Log, period_s: float | None, every_frame: bool):
        self._path, self._frames, self._log = path, frames, log
        self._period_s, self._every_frame = period_s, every_frame

    def frames(self) -> Iterator[tuple[float | None, Frame]]:
        """With the seconds since the first."""
        counts: Counter[int] = Counter()
        total = 0
        first_s = None
        now_s = 0.0
        set_back_s = 0.0
        opening = list(islice(self._frames, LOOK_AHEAD_FRAMES))
        if stale := count_stale(opening):
            self._log.warnings.append(
                f"Frames at the start whose times do not fit the rest, and were left out: {stale}."
            )
        for total, frame in enumerate(chain(opening, self._frames), 1):
            if len(counts) < _MAX_IDENTIFIERS or frame.identifier in counts:
                counts[frame.identifier] += 1
            if total <= stale:
                continue
            if frame.time_s is not None:
                first_s = frame.time_s if first_s is None else first_s
                time_s = round(frame.time_s - first_s, 6)
                time_s = now_s if now_s - JITTER_S < time_s < now_s else time_s
                set_back_s += max(now_s - time_s, 0)
                now_s = time_s
            yield None if first_s is None else now_s, frame
        self._log.facts |= {"frames": total, "identifiers": {hex(key): counts[key] for key in sorted(counts)}}
        if first_s is not None:
            self._log.facts["duration_s"] = now_s + set_back_s
        elif not self._period_s:
            self._log.facts |= dict.fromkeys(("duration_s", "charge_ah", "discharge_ah"))

    def batches(self, decoder: Decoder) -> Iterator[Batch | None]:
        readings = _whole(self._readings(decoder))
        found = False
        while some := list(islice(readings, 1024)):
            found = True
            yield _batch(some)
        self._log.warnings += decoder.warnings.values()
        if not found:
            self._log.warnings.append(
                f"No voltage and current came from the identifiers {', '.join(map(hex, decoder.identifiers[:12]))}. "
                "Check that the signal map is for this bus."
            )

    def _readings(self, decoder: Decoder) -> Iterator[Reading | None]:
        sampler = Sampler(0.0 if self._every_frame else _PERIOD_S, max(_STALE_S, 3 * (self._period_s or 0)))
        currents, invalid, channel, strangers = 0, 0, None, 0
        for time_s, frame in self.frames():
            if not (values := decoder.decode(frame)):
                continue
            channel = frame.channel if channel is None and CURRENT in values else channel
            if channel not in (None, frame.channel):
                strangers += 1
                continue
            if time_s is None or self._period_s:
                if not (self._period_s or self._every_frame):
                    raise InputError(
                        f"{self._path} has no timestamps. Give the seconds between two frames of the current with "
                        "--frame-period, or record it with candump -L."
                    )
                time_s = currents * (self._period_s or 0.0)
            currents += CURRENT in values
            invalid += values.get(VOLTAGE, 0) is None or values.get(CURRENT, 0) is None
            yield sampler.add(time_s, values)
        yield sampler.flush()
        self._log.facts |= {"message_frames": currents, "invalid_frames": invalid}
        if invalid:
            self._log.warnings.append(f"Frames that say 'not available', and were left out: {invalid:,}.")
        if strangers:
            self._log.warnings.append(f"Only the bus '{channel}' was read. Like frames on others: {strangers:,}.")
