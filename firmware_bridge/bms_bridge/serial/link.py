"""Our own framed protocol: measurements up from a user's firmware, and estimates down. See docs/firmware.md."""

import struct
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from bms_bridge.sampler import CELL, CURRENT, TEMPERATURE, VOLTAGE, Values, numbered
from bms_bridge.serial.framing import DEVICE_TIME, Decoder, FrameFinder

VERSION = 1
MAX_PAYLOAD_BYTES = 576
MEASUREMENT, ESTIMATE, PACK = 1, 2, 3
_SYNC = b"\xb5\x1e"
_HEAD = struct.Struct("<2sBBHH")
_MEASURED = struct.Struct("<IiiBB")
_UNKNOWN_I32, _UNKNOWN_I16 = -(1 << 31), -(1 << 15)
# The fields of an estimate after its sequence number and alarms: name, bytes, and bits per unit.
ESTIMATE_FIELDS = (
    *((name, 2, 10_000) for name in ("soc", "soc_lo", "soc_hi", "soh", "soh_lo", "soh_hi")),
    *((name, 4, 1) for name in ("eod_s", "eod_lo_s", "eod_hi_s", "rul_cycles", "rul_lo_cycles", "rul_hi_cycles")),
    *((name, 4, 1000) for name in ("max_charge_a", "max_discharge_a")),
)
# What firmware that estimates by itself adds to those.
_DETAIL_FIELDS = (
    *(("status", 4, 1), ("capacity_ah", 4, 1000), ("resistance_ohm", 4, 1_000_000)),
    *(("instructions", 4, 1), ("stack_bytes", 4, 1)),
)


def frame(kind: int, sequence: int, payload: bytes) -> bytes:
    body = _HEAD.pack(_SYNC, VERSION, kind, sequence & 0xFFFF, len(payload)) + payload
    return body + zlib.crc32(body).to_bytes(4, "little")


def frame_finder() -> FrameFinder:
    def size(head: bytes) -> int:
        length = _HEAD.unpack(head)[4]
        return _HEAD.size + length + 4 if length <= MAX_PAYLOAD_BYTES else 0

    return FrameFinder(_SYNC, _HEAD.size, size, lambda f: zlib.crc32(f[:-4]) == int.from_bytes(f[-4:], "little"))


def measurement_frame(
    sequence: int,
    time_s: float,
    voltage_v: float,
    current_a: float,
    temperatures_c: Sequence[float] = (),
    cells_v: Sequence[float] = (),
) -> bytes:
    """What the firmware sends, for simulated packs."""
    counts = len(temperatures_c), len(cells_v)
    payload = _MEASURED.pack(round(time_s * 1000) % (1 << 32), round(voltage_v * 1e6), round(current_a * 1e6), *counts)
    words = (*(round(10 * value) for value in temperatures_c), *(round(1000 * value) for value in cells_v))
    return frame(MEASUREMENT, sequence, payload + struct.pack(f"<{counts[0]}h{counts[1]}H", *words))


def pack_frame(
    counts: tuple[int, int],
    voltages_v: tuple[float, float, float],
    reserve_soc: float,
    currents_a: tuple[float, float],
    temperatures_c: Sequence[float],
) -> bytes:
    """Describes the pack to firmware that estimates by itself. Each group is in the order of docs/firmware.md."""
    cutoff_mv, *limits_mv = (round(1000 * value) for value in voltages_v)
    words = (*counts, cutoff_mv, round(10_000 * reserve_soc), *limits_mv, *(round(1000 * a) for a in currents_a))
    return frame(PACK, 0, struct.pack("<6H2I4h", *words, *(round(10 * value) for value in temperatures_c)))


def read_answer(whole: bytes) -> dict[str, float | None]:
    """The fields of an estimate from such firmware. One that it lacks is unknown."""
    at = _HEAD.size + 4
    values: dict[str, float | None] = {}
    for name, size, per_unit in (*ESTIMATE_FIELDS, *_DETAIL_FIELDS):
        raw = whole[:-4][at : at + size]
        values[name] = None if len(raw) < size or raw == b"\xff" * size else int.from_bytes(raw, "little") / per_unit
        at += size
    return values


class Link(Decoder):
    baud = 115_200

    def __init__(self) -> None:
        super().__init__()
        self._finder, self._last = frame_finder(), b""
        self._sequence: int | None = None
        self._sent, self._lost, self._time_ms = 0, 0, 0

    def feed(self, data: bytes) -> list[Values]:
        found = []
        for whole in self._finder.feed(data):
            _, version, kind, sequence, _ = _HEAD.unpack_from(whole)
            if version != VERSION:
                self.warnings["version"] = f"The firmware speaks version {version}, not {VERSION}. Upgrade bms-edge."
            elif kind == MEASUREMENT and whole != self._last and (values := self._values(whole[_HEAD.size : -4])):
                skipped = 0 if self._sequence is None or not sequence else (sequence - self._sequence - 1) & 0xFFFF
                self._sequence, self._last, self._lost = sequence, whole, self._lost + skipped * (skipped < 0x8000)
                found.append(values | {"lost_frames": float(self._lost)})
        return found

    def _values(self, payload: bytes) -> Values:
        if len(payload) < _MEASURED.size:
            return {}
        time_ms, voltage_uv, current_ua, probes, cells = _MEASURED.unpack_from(payload)
        if len(payload) < _MEASURED.size + 2 * (probes + cells):
            return {}
        words = struct.unpack_from(f"<{probes}h{cells}H", payload, _MEASURED.size)
        step_ms = (time_ms - self._time_ms) % (1 << 32)
        # The counter wraps every 49 days. Any other fall is a restart.
        self._time_ms = self._time_ms + step_ms if step_ms < 1 << 30 else time_ms
        return {
            DEVICE_TIME: self._time_ms / 1000,
            VOLTAGE: None if voltage_uv == _UNKNOWN_I32 else voltage_uv / 1e6,
            CURRENT: None if current_ua == _UNKNOWN_I32 else current_ua / 1e6,
            **numbered(TEMPERATURE, [None if raw == _UNKNOWN_I16 else raw / 10 for raw in words[:probes]]),
            **numbered(CELL, [None if raw == 0xFFFF else raw / 1000 for raw in words[probes:]]),
        }

    def estimate_frame(self, estimate: Mapping[str, Any], alarm_bits: int) -> bytes:
        """Answers the latest measurement. A field of all ones is unknown."""
        payload = struct.pack("<HH", self._sequence or 0, alarm_bits)
        for name, size, per_unit in ESTIMATE_FIELDS:
            value, unknown = estimate.get(name), (1 << 8 * size) - 1
            raw = unknown if value is None else min(max(round(value * per_unit), 0), unknown - 1)
            payload += raw.to_bytes(size, "little")
        self._sent += 1
        return frame(ESTIMATE, self._sent - 1, payload)
