"""What each supported BMS puts on the wire for a given state of its pack."""

import json
import struct

from bms_bridge.can.low_voltage_flags import PAIR_PROTECTIONS
from bms_bridge.sampler import CHARGE_SWITCH, DISCHARGE_SWITCH, PROTECTION
from bms_bridge.serial import daly_data, jbd, jk, vedirect
from bms_bridge.serial.link import measurement_frame
from bms_hil.rig import rack_devices
from bms_hil.rig.device import Device, PackState, tripped_bits


def _closed(state: PackState) -> int:
    return state.charge_on | state.discharge_on << 1


class VeDirect(Device):
    def report(self, state: PackState) -> bytes:
        fields = {"V": 1000 * state.voltage_v, "I": 1000 * state.current_a, "T": state.temperature_c}
        fields["AR"] = tripped_bits(vedirect.FLAGS, state)
        text = "".join(f"\r\n{label}\t{round(value)}" for label, value in fields.items())
        block = f"\r\nPID\t0xA389{text}\r\nChecksum\t".encode()
        return block + bytes([-sum(block) & 0xFF])


class Lines(Device):
    def __init__(self) -> None:
        self._ever_tripped: set[str] = set()  # Only a 0 clears a flag, so these are sent from then on.

    def report(self, state: PackState) -> bytes:
        self._ever_tripped.update(state.protections)
        record = dict(zip(state._fields[:5], state[:5], strict=True))
        record |= {PROTECTION + name: name in state.protections for name in sorted(self._ever_tripped)}
        record |= {CHARGE_SWITCH: state.charge_on, DISCHARGE_SWITCH: state.discharge_on}
        return json.dumps(record).encode() + b"\n"


class Link(Device):
    sequence = -1

    def report(self, state: PackState) -> bytes:
        self.sequence += 1
        return measurement_frame(self.sequence, *state[:3], [state.temperature_c], state.cells_v)


class Pylontech(Device):
    """A CAN battery behind an slcan adapter."""

    def report(self, state: PackState) -> bytes:
        words = round(100 * state.voltage_v), round(10 * state.current_a), round(10 * state.temperature_c)
        cells_mv = [round(1000 * pick(state.cells_v, default=0)) for pick in (min, max)]
        limit_v = 1.05 * sum(state.cells_v)
        tripped = tripped_bits(PAIR_PROTECTIONS, state)
        pairs = sum((0b01 if tripped >> pair & 1 else 0b10) << 2 * pair for pair in range(32))
        frames = {
            0x35A: struct.pack("<Q", pairs),
            0x35C: bytes([state.charge_on << 7 | state.discharge_on << 6, 0]),
            0x351: struct.pack("<H", round(10 * limit_v)),
            0x373: struct.pack("<HH", *cells_mv),
            0x356: struct.pack("<hhh", *words),
        }
        return "".join(f"t{key:03X}{len(data)}{data.hex().upper()}\r" for key, data in frames.items()).encode()


class Jbd(Device):
    def answer(self, request: bytes, state: PackState) -> bytes:
        if len(request) < 7 or request[-7:-5] != b"\xdd\xa5":
            return b""
        data = b"".join(struct.pack(">H", round(1000 * cell_v)) for cell_v in state.cells_v)
        if request[-5] == 0x03:
            words = round(100 * state.voltage_v), round(100 * state.current_a)
            kelvin = round(10 * state.temperature_c) + 2731
            tripped = tripped_bits(jbd.FLAGS, state)
            data = struct.pack(">Hh12xHxBBBBH", *words, tripped, 50, _closed(state), len(state.cells_v), 1, kelvin)
        body = bytes([0, len(data)]) + data
        return bytes([0xDD, request[-5]]) + body + struct.pack(">HB", -sum(body) & 0xFFFF, 0x77)


class Daly(Device):
    def __init__(self, host: int = 0x40, flipped: bool = False) -> None:
        self._host = host
        self._board = host - 0x3F if host < 0x80 else 1
        self._flip = -1 if flipped else 1

    def answer(self, request: bytes, state: PackState) -> bytes:
        if len(request) < 13 or request[-13:-11] != bytes([0xA5, self._host]):
            return b""
        command = request[-11]
        cells_mv = [round(1000 * cell_v) for cell_v in state.cells_v]
        current = 30_000 - self._flip * round(10 * state.current_a)
        padded = cells_mv + [0] * 48
        direction = (state.current_a > 0) + 2 * (state.current_a < 0)
        replies = {
            0x90: [struct.pack(">H2xHH", round(10 * state.voltage_v), current, 500)],
            0x91: [struct.pack(">HxH3x", max(cells_mv), min(cells_mv))],
            0x92: [bytes([round(state.temperature_c) + 40, 1] * 2) + bytes(4)],
            0x93: [bytes([direction, state.charge_on, state.discharge_on]) + bytes(5)],
            0x94: [bytes([len(cells_mv), 1]) + bytes(6)],
            0x95: [struct.pack(">B3Hx", at + 1, *padded[3 * at : 3 * at + 3]) for at in range(16)],
            0x98: [struct.pack("<Q", tripped_bits(daly_data.FLAGS, state))],
        }
        frames = (bytes([0xA5, self._board, command, 8]) + data for data in replies.get(command, []))
        return b"".join(frame + bytes([sum(frame) & 0xFF]) for frame in frames)


class Jk(Device):
    def answer(self, request: bytes, state: PackState) -> bytes:
        if request[-21:-19] != b"NW":
            return b""
        cells = b"".join(struct.pack(">BH", at, round(1000 * cell_v)) for at, cell_v in enumerate(state.cells_v, 1))
        degrees = round(state.temperature_c if state.temperature_c >= 0 else 100 - state.temperature_c)
        current = round(100 * abs(state.current_a)) | 0x8000 * (state.current_a > 0)
        words = (degrees, degrees, degrees, round(100 * state.voltage_v), current)
        tagged = b"".join(struct.pack(">BH", tag, word) for tag, word in enumerate(words, 0x80))
        flags = struct.pack(">BHBH", 0x8B, tripped_bits(jk.FLAGS, state), 0x8C, _closed(state))
        data = bytes([0x79, len(cells)]) + cells + tagged + bytes([0x85, 50]) + flags + bytes([0xC0, 1])
        frame = b"NW" + struct.pack(">H4xBBB", len(data) + 18, 6, 0, 1) + data + bytes(4) + b"\x68"
        return frame + struct.pack(">2xH", sum(frame) & 0xFFFF)


# By the name of the source that reads it.
DEVICES: dict[str, type[Device]] = {
    "can": Pylontech,
    "daly": Daly,
    "daly-81": rack_devices.Daly81,
    "daly-d2": rack_devices.DalyD2,
    "jbd": Jbd,
    "jbd-up16s": rack_devices.JbdUp16s,
    "jk": Jk,
    "jk-pb": rack_devices.JkPb,
    "lines": Lines,
    "link": Link,
    "pace": rack_devices.Pace,
    "pylontech-rs485": rack_devices.PylontechRs485,
    "seplos-v2": rack_devices.SeplosV2,
    "seplos-v3": rack_devices.SeplosV3,
    "vedirect": VeDirect,
}
