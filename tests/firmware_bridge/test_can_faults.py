import can
import pytest

from bms_bridge import LogOptions, read_log
from bms_bridge.can.interfaces import Interface
from bms_bridge.sources import can_bus
from bms_bridge.sources.can_bus import CanSettings, CanSource


@pytest.fixture
def socketcan(monkeypatch, request):
    """A virtual bus in its place. It gives the other end, and the options that the source opened it with."""
    options = {}

    def opened(channel, interface, **given):
        options.update(given)
        return can.interface.Bus(request.node.name, "virtual")

    monkeypatch.setattr(can, "Bus", opened)
    monkeypatch.setattr(can_bus, "socketcan_interfaces", lambda: {"can0": Interface("can0", True, None, 250_000, 0)})
    with can.interface.Bus(request.node.name, "virtual") as other:
        yield other, options


def test_error_frames_and_a_bus_off_are_not_taken_for_silence(socketcan):
    other, options = socketcan
    source = CanSource(CanSettings(channel="can0", protocol="pylontech"))
    source.connect()

    def warnings_after(count, identifier):
        for _ in range(count):
            other.send(can.Message(arbitration_id=identifier, is_error_frame=True))
        source.poll(0.0)
        return " ".join(source.warnings)

    assert options["fd"] and not warnings_after(3, 0x80)
    assert "error frames" in warnings_after(30, 0x80)
    assert "restart-ms" in warnings_after(1, 0x40) and "bus-off" not in warnings_after(1, 0x100)
    source.disconnect()


@pytest.mark.parametrize("bitrate, warned", [(500_000, True), (250_000, False)])
def test_a_bit_rate_that_socketcan_ignores_is_named(socketcan, bitrate, warned):
    source = CanSource(CanSettings(channel="can0", protocol="pylontech", bitrate=bitrate))
    source.connect()
    assert any("runs at 250000" in one for one in source.warnings) == warned
    source.disconnect()


@pytest.mark.parametrize("name", ["bus.log", "bus.asc"])
def test_a_recording_s_error_frames_are_counted(tmp_path, caplog, name):
    with can.Logger(tmp_path / name) as writer:
        for time_s in range(1, 30):
            writer(can.Message(time_s, 0x356, False, data=bytes.fromhex("8813f6ffc8000000")))
            writer(can.Message(time_s + 0.5, is_error_frame=True, data=bytes(8)))
    assert len(list(read_log(tmp_path / name, LogOptions(can="pylontech")))) > 20
    assert "Error frames on the bus: 29." in caplog.text
