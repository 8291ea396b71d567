"""The BMSs that have an address, so that several can be on one RS485 line."""

import struct
from collections.abc import Mapping

from bms_bridge.serial import daly_modbus, jbd_up16s, jk_pb, pace, pylontech, seplos_flags, seplos_v3
from bms_bridge.serial.ascii_frames import ALARMS, ANALOG, ascii_frame
from bms_bridge.serial.modbus import COILS, DISCRETE, HOLDING, INPUT, crc_holds, rtu_frame
from bms_hil.rig.device import Device, PackState, tripped_bits


def _cells_mv(state: PackState) -> list[int]:
    return [round(1000 * cell_v) for cell_v in state.cells_v]


def _decikelvin(state: PackState) -> int:
    return round(10 * state.temperature_c) + 2731


def _packed(*words: int) -> bytes:
    return b"".join((word & 0xFFFF).to_bytes(2, "big") for word in words)


def _discharge_first(state: PackState) -> int:
    return state.discharge_on | state.charge_on << 1


class JkPb(Device):
    def __init__(self, address: int = 1) -> None:
        self._address = address

    def answer(self, request: bytes, state: PackState) -> bytes:
        if not request.endswith(rtu_frame(self._address, jk_pb.POLL)):
            return b""
        report = bytearray(jk_pb.START + b"\2").ljust(jk_pb.REPORT_BYTES - 1, b"\0")
        degrees = round(10 * state.temperature_c)
        pack = round(1000 * state.voltage_v), round(1000 * state.current_a), degrees, degrees
        struct.pack_into(f"<{len(state.cells_v)}H", report, 6, *_cells_mv(state))
        struct.pack_into("<I", report, 70, (1 << len(state.cells_v)) - 1)
        struct.pack_into("<I4xihhI3xB", report, 150, *pack, tripped_bits(jk_pb.FLAGS, state), 50)
        struct.pack_into("<BB", report, 198, state.charge_on, state.discharge_on)
        return bytes(report) + bytes([sum(report) & 0xFF]) + rtu_frame(self._address, jk_pb.POLL[:5])


class JbdUp16s(Device):
    def __init__(self, address: int = 1) -> None:
        self._address = address

    def answer(self, request: bytes, state: PackState) -> bytes:
        if not request.endswith(rtu_frame(self._address, jbd_up16s.STATUS + bytes(2))):
            return b""
        degrees = round(10 * state.temperature_c) + 500
        pack = round(100 * state.voltage_v), round(100 * state.current_a) + 300_000, 5000, degrees, degrees
        data = struct.pack(">H2xIH6xHH4xI4xH32x", *pack, tripped_bits(jbd_up16s.FAULTS, state), _discharge_first(state))
        data += _packed(len(state.cells_v), *_cells_mv(state), 1, degrees)
        return rtu_frame(self._address, jbd_up16s.STATUS + _packed(len(data)) + data)


class Modbus(Device):
    """It refuses a read that reaches a register which it lacks."""

    reply_shift = 0

    def __init__(self, address: int) -> None:
        self._address = address

    def tables(self, state: PackState) -> Mapping[int, Mapping[int, int]]:
        """By the function that reads them, the registers or bits."""
        raise NotImplementedError

    def answer(self, request: bytes, state: PackState) -> bytes:
        request = request[-8:]
        if len(request) < 8 or request[0] != self._address or not crc_holds(request):
            return b""
        function, first, count = struct.unpack(">BHH", request[1:6])
        return rtu_frame(self._address + self.reply_shift, self._body(function, first, count, state))

    def _body(self, function: int, first: int, count: int, state: PackState) -> bytes:
        table = self.tables(state).get(function, {})
        if any(register not in table for register in range(first, first + count)):
            return bytes([function | 0x80, 2])
        words = [table[register] for register in range(first, first + count)]
        if function in (COILS, DISCRETE):
            data = sum(bit << at for at, bit in enumerate(words)).to_bytes((count + 7) // 8, "little")
        else:
            data = _packed(*words)
        return bytes([function, len(data)]) + data


class DalyD2(Modbus):
    layout = daly_modbus.DalyD2.layout

    def __init__(self, address: int = 0xD2) -> None:
        super().__init__(address)

    def tables(self, state: PackState) -> Mapping[int, Mapping[int, int]]:
        layout = self.layout
        tripped = tripped_bits(layout.flags, state)
        runs = {
            0: _cells_mv(state),
            layout.probes: [round(state.temperature_c) + 40],
            layout.probes + 8: [round(10 * state.voltage_v), 30_000 + round(10 * state.current_a), 500],
            layout.counts: [len(state.cells_v), 1],
            layout.state: [(state.current_a > 0) + 2 * (state.current_a < 0)],
            layout.switches: [int(state.charge_on), int(state.discharge_on)],
            layout.faults[0]: [tripped >> 16 * at for at in range(len(layout.faults))],
        }
        registers = dict.fromkeys(range(0x80), 0)
        for first, words in runs.items():
            registers.update(enumerate(words, first))
        return {HOLDING: registers}


class Daly81(DalyD2):
    layout = daly_modbus.Daly81.layout
    reply_shift = daly_modbus.REPLY_SHIFT

    def __init__(self, address: int = 1) -> None:
        super().__init__(daly_modbus.BOARD_0 + address)


class SeplosV3(Modbus):
    def __init__(self, address: int = 0) -> None:
        super().__init__(address)

    def tables(self, state: PackState) -> Mapping[int, Mapping[int, int]]:
        pack = [round(100 * state.voltage_v), round(100 * state.current_a), 0, 0, 0, 500, 1000, *[0] * 11]
        cells = [*(_cells_mv(state) + [0] * 16)[:16], *[_decikelvin(state)] * 10]
        events = tripped_bits(seplos_flags.V3_FLAGS, state) << 72 | _discharge_first(state) << 120
        return {
            INPUT: dict(enumerate(pack, seplos_v3.PACK.first)) | dict(enumerate(cells, seplos_v3.CELLS.first)),
            COILS: {seplos_v3.EVENTS.first + at: events >> at & 1 for at in range(seplos_v3.EVENTS.length)},
        }


class _Ascii(Device):
    version = 0x20
    probes = 6

    def __init__(self, address: int) -> None:
        self._address = address

    def measured(self, state: PackState) -> bytes:
        """What follows the probes in the reply to 0x42."""
        raise NotImplementedError

    def status(self, state: PackState) -> bytes:
        """The same for 0x44."""
        raise NotImplementedError

    def answer(self, request: bytes, state: PackState) -> bytes:
        cells = bytes([0, self._address, len(state.cells_v)])
        probes = bytes([self.probes])
        if request.endswith(self._request(ANALOG)):
            data = cells + _packed(*_cells_mv(state)) + probes + _packed(*[_decikelvin(state)] * self.probes)
            return ascii_frame(self.version, self._address, 0, data + self.measured(state))
        if request.endswith(self._request(ALARMS)):
            data = cells + bytes(len(state.cells_v)) + probes + bytes(self.probes)
            return ascii_frame(self.version, self._address, 0, data + self.status(state))
        return b""

    def _request(self, command: int) -> bytes:
        return ascii_frame(self.version, self._address, command, bytes([self._address]))


class SeplosV2(_Ascii):
    def __init__(self, address: int = 0) -> None:
        super().__init__(address)

    def measured(self, state: PackState) -> bytes:
        pack = _packed(round(100 * state.current_a), round(100 * state.voltage_v), 5000)
        return pack + b"\x0a" + _packed(10_000, 500, 10_000, 1, 1000, 0, 0, 0, 0, 0)

    def status(self, state: PackState) -> bytes:
        events = tripped_bits(seplos_flags.V2_FLAGS, state) | _discharge_first(state) << 48
        return b"\0\0\x14" + events.to_bytes(20, "little")


class Pace(_Ascii):
    version = 0x25

    def __init__(self, address: int = 1) -> None:
        super().__init__(address)

    def measured(self, state: PackState) -> bytes:
        pack = _packed(round(100 * state.current_a), round(1000 * state.voltage_v), 5000)
        return pack + b"\3" + _packed(10_000, 1, 10_000)

    def status(self, state: PackState) -> bytes:
        word = tripped_bits(pace.FLAGS, state) | state.charge_on << 17 | state.discharge_on << 18
        return bytes(3) + word.to_bytes(9, "little")


class PylontechRs485(_Ascii):
    probes = 5

    def __init__(self, address: int = 2) -> None:
        super().__init__(address)

    def measured(self, state: PackState) -> bytes:
        return _packed(round(10 * state.current_a), round(1000 * state.voltage_v), 25_000) + b"\2" + _packed(50_000, 1)

    def status(self, state: PackState) -> bytes:
        word = tripped_bits(pylontech.FLAGS, state) | state.charge_on << 9 | state.discharge_on << 10
        return bytes(3) + word.to_bytes(5, "little")
