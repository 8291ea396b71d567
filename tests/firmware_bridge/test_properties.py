"""No stream of bytes crashes, stalls or swells a decoder, and no file does worse than raise InputError."""

import gzip
import random
import struct
import zipfile
import zlib
from contextlib import suppress

import can
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_bridge import InputError, LogOptions, read_log
from bms_bridge.can.decoders import new_decoder
from bms_bridge.can.formats import Frame
from bms_bridge.can.signal_map import SignalMap
from bms_bridge.sampler import Sampler
from bms_bridge.serial import daly, jbd, jk, lines, link, vedirect
from bms_hil.rig.devices import DEVICES, PackState
from helpers import HEADER, ROOT, bms

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
STATE = PackState(1.0, 13.2, -4.5, 21.0, (3.3, 3.29, 3.31, 3.3))
DECODERS = {
    "daly": daly.Daly,
    "jbd": jbd.Jbd,
    "jk": jk.Jk,
    "lines": lines.TextLines,
    "link": link.Link,
    "vedirect": vedirect.VeDirect,
}


def good_bytes(name, state=STATE):
    device = DEVICES[name]()
    return device.report(state) + b"".join(
        device.answer(request, state) for request in DECODERS[name]().requests()[-1:]
    )


def garbage(name):
    """Random bytes seldom look like a frame, so pieces of real ones are mixed in."""
    good = good_bytes(name, STATE._replace(current_a=9.0))
    piece = st.tuples(st.integers(0, len(good)), st.integers(0, len(good))).map(lambda ends: good[slice(*ends)])
    return st.lists(st.binary(max_size=40) | piece | st.integers(1, 12).map(lambda n: good[:n]), max_size=12).map(
        b"".join
    )


def held_bytes(thing):
    parts = vars(thing).values()
    return sum(len(part) if isinstance(part, bytes) else held_bytes(part) for part in parts if _holds(part))


def _holds(part):
    return isinstance(part, bytes) or type(part).__name__ == "FrameFinder"


@pytest.mark.parametrize("name", DECODERS)
@seeded
@given(data=st.data())
def test_a_good_frame_gets_through_in_any_pieces_after_any_garbage(name, data):
    stream, decoder, found = data.draw(garbage(name)) + good_bytes(name), DECODERS[name](), []
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=20)))
    for start, end in zip([0, *cuts], [*cuts, None], strict=True):
        found += decoder.feed(stream[start:end])
    assert (found[-1]["voltage_v"], found[-1]["current_a"]) == (13.2, -4.5)


@pytest.mark.parametrize("name", DECODERS)
def test_no_flood_grows_a_buffer(name):
    rng, decoder, good = random.Random(3), DECODERS[name](), good_bytes(name)
    floods = [good[:size] for size in (1, 2, 4, 8, len(good) - 1)] + [b"\0", b":A", b"{", b"\xdd\x03\x00\xff"]
    for flood in [*floods, rng.randbytes(3000), b"\xb5\x1e\x01\x01\0\0\xff\xff", b"NW\xff\xff"]:
        for _ in range(12):
            decoder.feed(flood * (3000 // len(flood)))
            assert held_bytes(decoder) <= 4096
    assert decoder.feed(b"\n" + good)[-1]["current_a"] == -4.5


@pytest.mark.parametrize("name", sorted(set(DECODERS) - {"lines"}))
def test_no_single_flipped_bit_gives_a_wrong_value(name):
    good = good_bytes(name)
    right = DECODERS[name]().feed(good)[0]
    for bit in range(8 * len(good)):
        bad = (int.from_bytes(good, "little") ^ 1 << bit).to_bytes(len(good), "little")
        assert all(values.items() <= right.items() for values in DECODERS[name]().feed(bad))


@seeded
@given(kind=st.integers(0, 255), data=st.binary(max_size=80))
def test_any_content_under_a_good_checksum_decodes_or_is_ignored(kind, data):
    body = bytes([0, len(data)]) + data
    short = bytes([0xA5, 1, 0x90 + kind % 9, 8]) + data[:8].ljust(8)
    long = b"NW" + struct.pack(">H7x", len(data) + 20) + bytes([0x79, kind % 12]) + data + b"\0\0\0\0\x68"
    frames = {
        "jbd": bytes([0xDD, 3 + kind % 2]) + body + struct.pack(">HB", -sum(body) & 0xFFFF, 0x77),
        "daly": short + bytes([sum(short) & 0xFF]),
        "jk": long + struct.pack(">2xH", sum(long)),
    }
    for name, frame in frames.items():
        assert len(DECODERS[name]().feed(frame)) == 1
    assert len(link.Link().feed(link.frame(link.MEASUREMENT, kind, data))) <= 1


@seeded
@given(st.lists(st.tuples(st.sampled_from([0x100, 0x101, 0x200, 0x351, 0x356, 0x373]), st.binary(max_size=64))))
def test_any_can_frames_decode_to_finite_values(frames):
    dbc = SignalMap(dbc=ROOT / "tests/firmware_bridge/pack.dbc", voltage="Volts", current="Amps", cells="Cell*")
    for decoder in map(new_decoder, (dbc, SignalMap(protocol="pylontech"))):
        sampler = Sampler(1, 5)
        for second, (identifier, data) in enumerate(frames):
            reading = sampler.add(second, decoder.decode(Frame(second, identifier, False, data)))
            assert reading is None or all(abs(value) < 1e5 for value in reading.signals.values())


def recording(path):
    with can.Logger(path, **({"compression_level": 0} if path.suffix == ".blf" else {})) as logger:
        for second in range(9):
            logger(
                can.Message(1.7e9 + second, 0x356, is_extended_id=False, data=bytes([160, 20, 0, 0, 9, 0]), channel=0)
            )
    return path.read_bytes()


@pytest.mark.parametrize("kind", ["csv", "dates", "spaces", ".asc", ".blf", ".trc", ".log"])
def test_a_mangled_file_is_read_or_refused(tmp_path, kind):
    texts = {
        "csv": HEADER + "\n" + "".join(f"{n}.5,4.0{n},-1.25\n" for n in range(30)),
        "dates": "Date;Time;U [mV];I;State\n" + "".join(f"01.02.2024;10:00:{n};4000,5;1;D\n" for n in range(10, 40)),
        "spaces": "~Time DataSet U[V] I[A] Ah\n" + "".join(f"0:00:{n} 1 4.0 -1 0.1\n" for n in range(10, 40)),
    }
    good = texts[kind].encode() if kind in texts else recording(tmp_path / f"bus{kind}")
    rng, path, read = random.Random(4), tmp_path / "log", 0
    for _ in range(300):
        data = bytearray(good)
        for _ in range(rng.randrange(1, 5)):
            at = rng.randrange(rng.choice([60, len(data)]))
            junk = rng.choice([rng.randbytes(1), b"\0\0\0\0", b'"', b"\n", b",", b";", b":", b"9" * 30, b"1e999", b""])
            data[at : at + rng.choice([len(junk), 1, 9])] = junk
        path.write_bytes(data)
        with suppress(InputError):
            read += bool(list(read_log(path, LogOptions(can=None if kind in texts else "pylontech"))))
    assert read > 10


def test_files_that_unpack_beyond_the_limits_are_refused(tmp_path):
    zeros = bytes(64 << 20)
    (tmp_path / "gzip").write_bytes(gzip.compress(f"{HEADER}\n0,4,1\n".encode() + zeros, 6))
    with zipfile.ZipFile(tmp_path / "zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("[Content_Types].xml", zeros)
    packed = zlib.compress(zeros)
    (tmp_path / "mat").write_bytes(b"MATLAB 5.0 MAT".ljust(126) + b"IM" + struct.pack("<II", 15, len(packed)) + packed)
    container = struct.pack("<4s4xIIH14x", b"LOBJ", 32 + len(packed), 10, 2) + packed
    (tmp_path / "blf").write_bytes(recording(tmp_path / "bus.blf")[:144] + container)
    for name in ("gzip", "zip", "mat", "blf"):
        assert "unpacks to over" in bms("inspect", tmp_path / name).stderr
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "wide.xlsx")
    assert "over 50,000,000 cells" in bms("inspect", tmp_path / "wide.xlsx").stderr
