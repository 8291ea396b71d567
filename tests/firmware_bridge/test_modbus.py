"""The generic Modbus sources and their register map."""

import asyncio
import json
import random
import re
import struct
import threading
from contextlib import closing, contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from bms_bridge import InputError, new_source
from bms_bridge.serial.modbus import COILS, HOLDING, INPUT, Read, Rtu, Tcp, rtu_frame
from bms_bridge.toml_limits import MAX_BYTES
from bms_hil.rig.devices import PackState
from bms_hil.rig.rack_devices import Modbus
from helpers import ROOT, assert_refused, bms, until
from live_device import LiveDevice

STATE = PackState(1.0, 13.2, -4.5, 21.0, (3.3, 3.29, 3.31, 3.3))
MAP = (ROOT / "tests/fixtures/v2/registers.toml").read_text()  # A released file: never edit it.
REGISTERS = [1320, 50, 3300, 3290, 3310, 3300, 0xFFF1, 0x8000, 0x21, 0, 0xFFFF, 0xEE6C, 0]


class Registers(Modbus):
    def __init__(self, tables):
        super().__init__(1)
        self._tables = tables

    def tables(self, state):
        return self._tables


def table(tmp_path, text=MAP, **more):
    (tmp_path / "map.toml").write_text(text)
    place = {"type": "modbus-tcp"} if "host" in more else {"type": "modbus-rtu", "port": str(tmp_path / "port")}
    return place | {"map": str(tmp_path / "map.toml"), "period_s": 0.02, **more}


def one_round(decoder, device):
    found = {}
    for request in decoder.requests():
        decoder.sent(request)
        for values in decoder.feed(device.answer(request, STATE)):
            found |= values
    return found


def assert_is_the_pack(reading):
    assert (reading.voltage_v, reading.current_a, reading.bms_soc) == (13.2, -4.5, 0.5)
    assert (reading.cell_voltages_v.tolist(), reading.temperatures_c) == (list(STATE.cells_v), [-1.5])
    assert reading.flags == {"charge_switch": 1, "protection.short_circuit": 1}


@contextmanager
def server(framer, port=0):
    """The library's own, on loopback."""

    async def start():
        data = SimData(0, values=REGISTERS, datatype=DataType.REGISTERS)
        made = ModbusTcpServer(SimDevice(1, [data]), framer=framer, address=("127.0.0.1", port))
        await made.serve_forever(background=True)
        return made

    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        made = asyncio.run_coroutine_threadsafe(start(), loop).result()
        try:
            yield made.transport.sockets[0].getsockname()[1]
        finally:
            asyncio.run_coroutine_threadsafe(made.shutdown(), loop).result()
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def test_rtu_reads_only_what_the_map_names_and_outlives_its_adapter(tmp_path):
    with closing(new_source(table(tmp_path))) as source:
        assert source.read(0.01) == [] and "Cannot open" in source.problem
        with LiveDevice(tmp_path / "port", Registers({HOLDING: dict(enumerate(REGISTERS))}), STATE) as device:
            assert_is_the_pack(until(lambda: [one for one in source.read(0.05) if one.current_a and one.cells_v])[0])
            device.unplug()
            until(lambda: (source.read(0.05), source.problem)[1])
            device.plug()
            until(lambda: source.read(0.05))
    sent = {device.heard[at + 1 : at + 6].hex() for at in range(0, len(device.heard), 8)}
    assert sent == {"0300000009", "03000a0003"}


@pytest.mark.parametrize(("framing", "framer"), [("tcp", FramerType.SOCKET), ("rtu", FramerType.RTU)])
def test_tcp_reads_the_library_s_server_and_reconnects(tmp_path, framing, framer):
    def whole():
        return [one for one in source.read(0.05) if one.current_a and one.cells_v]

    with server(framer) as port:
        source = new_source(table(tmp_path, host=f"127.0.0.1:{port}", framing=framing))
        assert_is_the_pack(until(whole)[0])
    with closing(source):
        until(lambda: (source.read(0.05), "Cannot connect to 127.0.0.1" in (source.problem or ""))[1])
        with server(framer, port):
            assert_is_the_pack(until(whole)[0])


def test_inspect_takes_a_host_and_a_map(tmp_path):
    path = table(tmp_path, "sign = 'discharge-positive'\n" + MAP)["map"]
    flags = ("--source", "modbus-tcp", "--set", f"map={path}")
    with server(FramerType.SOCKET) as port:
        shown = until(lambda: bms("inspect", f"127.0.0.1:{port}", *flags, "--json", "--seconds", 0.3).stdout)
    assert json.loads(shown.splitlines()[0])["current_a"] == 4.5
    assert_refused(bms("inspect", "127.0.0.1", "--source", "modbus-tcp"), "`map`")


def test_tables_word_order_floats_and_the_size_of_reads(tmp_path):
    text = """table = "input"
word_order = "low-first"
max_gap = 2
max_count = 6
voltage = { register = 0, type = "f32" }
current = { register = 4, scale = 0.1, offset = -4000 }
cells = [{ register = 20, count = 7, scale = 0.001 }, { register = 5, scale = 0.001 }]
discharge_switch = { register = 9, table = "coils", count = 2 }
"""
    decoder = new_source(table(tmp_path, text)).new_decoder()
    assert decoder.reads() == [Read(COILS, 9, 2), Read(INPUT, 20, 6), Read(INPUT, 26, 1), Read(INPUT, 0, 6)]
    registers = dict(enumerate([0, 0x4250, 0, 0, 40_125, 3100])) | dict.fromkeys(range(20, 27), 3200)
    values = one_round(decoder, Registers({INPUT: registers, COILS: {9: 1, 10: 0}}))
    assert [values[name] for name in ("voltage_v", "current_a", "cell_v.7", "cell_v.8")] == [52, 12.5, 3.2, 3.1]
    assert values["discharge_switch"] == 0


def test_a_refused_read_is_named_and_the_rest_still_comes(tmp_path):
    decoder = new_source(table(tmp_path)).new_decoder()
    registers = dict(enumerate(REGISTERS[:9]))
    rounds = [one_round(decoder, Registers({HOLDING: registers})) for _ in range(2)]
    assert rounds[1]["voltage_v"] == 13.2 and "current_a" not in rounds[1]
    assert "3 from register 10 (0xa) by function 3: it has no such register" in "".join(decoder.warnings.values())
    assert one_round(decoder, Registers({HOLDING: dict(enumerate(REGISTERS))})) and not decoder.warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2\nvoltage = { register = 0 }", "version: .*choose from 1"),
        ("voltage = { adress = 0 }", "voltage: .*`adress`; choose from register"),
        ("cells = { register = 0 }", "for voltage, for current"),
        ("voltage = { register = 0, count = 2 }", "type = 'u32'"),
        ("voltage = { register = 65535, type = 'u32' }", "past register 65535"),
        ("voltage = { register = 0, table = 'coils' }", "voltage: a coil"),
        ("voltage = { register = 0 }\nsoc = { register = 1 }", "soc needs the scale"),
        ("voltage = { register = 0 }\ncharge_switch = { register = 1, bits = [16] }", "bits are 0 to 15"),
        ("voltage = { register = 0 }\ncells = [" + "{ register = 1, count = 600 }," * 2 + "]", "cells: .*1024"),
        (
            "voltage = { register = 0 }\n"
            + "".join(f"warnings.w{n} = {{ register = 1, count = 999 }}\n" for n in range(9)),
            "4096",
        ),
        ("#" * (MAX_BYTES + 1), "no settings file"),
    ],
    ids=lambda text: text[:30],
)
def test_a_wrong_map_names_its_file_and_key(tmp_path, text, message):
    with pytest.raises(InputError, match=f"map.toml.*{message}"):
        new_source(table(tmp_path, text))


def test_the_map_in_the_manual_opens(tmp_path):
    text = re.search(r"### Register maps\n.*?```toml\n(.*?)```", (ROOT / "docs/sources.md").read_text(), re.S)[1]
    assert len(new_source(table(tmp_path, text)).new_decoder().requests()) > 1


def test_a_reply_is_not_mistaken_for_a_request_nor_an_echo_for_a_reply():
    """Their lengths differ by one, and a frame that ends in 0 passes the CRC at both."""
    for read, address in ((Read(HOLDING, 0x200 + n, 1 + n % 2), n % 5) for n in range(512)):
        framing = Rtu()
        request = framing.request(address, read)
        reply = rtu_frame(
            address, bytes([HOLDING, read.reply_bytes]) + struct.pack(">I", read.first)[-read.reply_bytes :]
        )
        framing.sent(request)
        found = [one for byte in request + reply for one in framing.replies(bytes([byte]))]
        assert found == [(address, read, reply[1:-2])]


def test_a_late_tcp_reply_is_not_taken_for_the_next():
    framing = Tcp()
    requests = [framing.request(1, Read(HOLDING, first, 1)) for first in (0, 9)]
    replies = [request[:4] + bytes([0, 5, 1, HOLDING, 2, 0, at]) for at, request in enumerate(requests)]
    for request in requests:
        framing.sent(request)
    assert [one.read.words(one.body[2:]) for one in framing.replies(b"".join(replies))] == [{9: 1}]


@pytest.mark.parametrize("kind", [Rtu, Tcp])
@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(junk=st.binary(max_size=300), data=st.binary(min_size=6, max_size=6), piece=st.integers(1, 40))
def test_a_reply_gets_through_in_any_pieces_after_any_garbage(kind, junk, data, piece):
    framing = kind()
    request = framing.request(1, Read(INPUT, 7, 3))
    framing.sent(request)
    body = bytes([INPUT, 6]) + data
    stream = junk + (rtu_frame(1, body) if kind is Rtu else request[:4] + b"\0\x09\1" + body)
    found = [one for at in range(0, len(stream), piece) for one in framing.replies(stream[at : at + piece])]
    assert found[-1] == (1, Read(INPUT, 7, 3), body)


@pytest.mark.parametrize("kind", [Rtu, Tcp])
def test_no_flood_grows_a_buffer(kind):
    framing = kind()
    framing.sent(framing.request(1, Read(INPUT, 0, 125)))
    for flood in (b"\1\4\xfa", b"\0\1\0\0\0\xfd\1\4\xfa", b"\0", random.Random(5).randbytes(3000)):
        list(framing.replies(flood * (3000 // len(flood))))
        assert len(framing._finder._buffer) <= 260
