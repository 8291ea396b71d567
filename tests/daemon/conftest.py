import json
import shutil
import time
from contextlib import ExitStack, closing

import pytest

from bms_bridge import Reading
from bms_hil.rig.broker import Broker
from bms_hil.rig.devices import DEVICES, PackState
from bms_hil.rig.process import DaemonProcess
from bms_runtime.daemon.cells import load_pack_cell
from bms_runtime.daemon.config import read_config
from bms_runtime.daemon.pack import Pack
from bms_runtime.daemon.storage.pack_state import restore_pack
from helpers import until
from live_device import LiveDevice


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def config(tmp_path):
    def write(text, name="bms.toml"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.fixture
def start(stack, config):
    """The real process."""
    return lambda text, **options: stack.enter_context(DaemonProcess(config(text), **options))


@pytest.fixture
def device(stack, tmp_path):
    """A four-cell pack under load, on a pseudo-terminal that is named after its protocol."""
    state = PackState(0, 14.8, -3.0, 21.0, (3.71, 3.67, 3.71, 3.71))
    return lambda kind: stack.enter_context(LiveDevice(tmp_path / kind, DEVICES[kind](), state))


@pytest.fixture
def tool():
    def find(name):
        return shutil.which(name) or shutil.which(name, path="/usr/sbin") or pytest.skip(f"{name} is not installed")

    return find


@pytest.fixture
def broker(tool, stack, tmp_path):
    return lambda *lines: stack.enter_context(closing(Broker(tool("mosquitto"), tmp_path, *lines)))


class Fleet:
    """Four-cell packs that publish JSON on a broker."""

    def __init__(self, broker):
        self.broker = broker
        self.client = broker.client()

    def toml(self, more="stale_s = 90"):
        source = f"type = 'mqtt', host = '127.0.0.1', port = {self.broker.port}, topic = 'fleet/{{pack}}/bms', {more}"
        return f"[[packs]]\nname = 'bus-{{pack}}'\ncell = 'samsung-30t'\nseries = 4\nsource = {{ {source} }}\n"

    def send(self, *keys, retain=False, **values):
        for key in keys:
            message = {"ts": time.time(), "voltage": 14.8, "current": -3, "temp": 21} | values
            self.client.publish(f"fleet/{key}/bms", json.dumps(message), retain=retain)
        while self.client.want_write():
            self.client.loop_write()

    def until_live(self, daemon, keys):
        def are_live():
            states = daemon.get("api/state")["packs"]
            live = {state["pack"] for state in states if state["soc"] is not None}
            self.send(*(waiting := [key for key in keys if f"bus-{key}" not in live]))
            time.sleep(0.1)
            return not waiting

        until(are_live, 60)


@pytest.fixture
def fleet(broker):
    return Fleet(broker())


class Bench:
    """A pack in this process, on a clock that the test sets."""

    def __init__(self, path):
        config = read_config(path)
        settings, self.folder = config.packs[0], config.folder_of(config.packs[0])
        memory = restore_pack(settings, load_pack_cell(settings), self.folder, repair=True)
        self.pack = Pack(settings, memory, self.folder, config.storage, stale_s=70)
        self.closed = False

    def feed(self, time_s, voltage_v, current_a, temperature_c=25.0, cells_v=(), clock="device"):
        signals = {"temperature_c.1": temperature_c} | {f"cell_v.{n}": v for n, v in enumerate(cells_v, 1)}
        self.pack.take(Reading(time_s, voltage_v, current_a, signals, clock=clock), 0.0)
        return self.pack.state()

    def close(self):
        if not self.closed:
            self.pack.finish()
            self.pack.store.close(30)
        self.closed = True


@pytest.fixture
def bench(stack, config):
    def make(text="cell = 'samsung-30t'", name="bms.toml"):
        made = Bench(config(f"[[packs]]\nname = 'p'\nsource = {{}}\n{text}", name))
        stack.callback(made.close)
        return made

    return make


@pytest.fixture
def jump_date(monkeypatch):
    return lambda seconds, real=time.time: monkeypatch.setattr(time, "time", lambda: real() + seconds)
