"""Against a real Mosquitto on loopback."""

import json
import signal
import socket
import subprocess
import threading
from contextlib import closing, suppress

import pytest
from jinja2 import Template
from paho.mqtt.client import CallbackAPIVersion, Client

from bms_hil.rig.devices import PackState
from bms_hil.rig.process import LockStep
from bms_runtime.daemon.config import MqttConfig
from bms_runtime.daemon.outputs.mqtt import Mqtt
from bms_runtime.daemon.roster import Roster
from bms_runtime.util.names import safe_id
from helpers import pack_toml, until

NAME, PASSWORD = "van/#{{ 1 }}", "a secret phrase"


@pytest.fixture
def listen(stack):
    def subscribe(broker, ca_file=None):
        client, heard = Client(CallbackAPIVersion.VERSION2), {}
        client.on_connect = lambda *_: client.subscribe("#")
        client.on_message = lambda _, __, message: heard.update({message.topic: message.payload.decode()})
        if ca_file:
            client.tls_set(ca_file)
            client.username_pw_set("bms", PASSWORD)
        client.reconnect_delay_set(1, 1)
        client.connect_async("127.0.0.1", broker.port)
        client.loop_start()
        stack.callback(lambda: (client.disconnect(), client.loop_stop()))
        return heard

    return subscribe


class Relay:
    """Between one client and the broker. As a router can, it drops the client and tells the broker nothing."""

    def __init__(self, broker, stack):
        self._listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self._listener.settimeout(30)
        self.port = self._listener.getsockname()[1]
        self._broker = broker
        self._stack = stack

    def accept(self):
        """The client's side, and the broker's."""
        near = self._stack.enter_context(self._listener.accept()[0])
        far = self._stack.enter_context(socket.create_connection(("127.0.0.1", self._broker.port)))
        for ends in ((near, far), (far, near)):
            threading.Thread(target=self._copy, args=ends, daemon=True).start()
        return near, far

    def _copy(self, source, sink):
        with suppress(OSError):
            while data := source.recv(4096):
                sink.sendall(data)


def mqtt_toml(broker):
    return f"[mqtt]\nhost = '127.0.0.1'\nport = {broker.port}\ndevice = 'box'\nevery_s = 0\n"


def test_discovery_a_restarted_broker_and_the_last_will(start, device, broker, listen):
    pack, mosquitto, topic = device("jbd"), broker(), f"bms-edge/box/{safe_id(NAME)}/state"
    daemon, heard = start(pack_toml(NAME, "jbd") + mqtt_toml(mosquitto)), listen(mosquitto)

    def shown(key):
        entity = next((json.loads(text) for name, text in list(heard.items()) if name.endswith(f"/{key}/config")), None)
        if entity and entity["state_topic"] in heard:
            assert entity["device"]["name"] == NAME and entity["availability_topic"] == "bms-edge/box/status"
            return Template(entity["value_template"]).render(value_json=json.loads(heard[topic]))

    until(lambda: shown("voltage_v") == "14.8" and shown("link_lost") == "OFF")
    assert 20 < float(shown("soc")) < 70 and heard["bms-edge/box/status"] == "online"

    mosquitto.close()
    pack.state = None
    until(lambda: "was lost" in daemon.log)
    heard.clear()
    mosquitto.start()
    until(lambda: shown("link_lost") == "ON")
    assert shown("soc") == "None" and heard["bms-edge/box/status"] == "online"

    daemon.kill()
    until(lambda: heard["bms-edge/box/status"] == "offline")


@pytest.mark.parametrize("outage", ["network", "power"])
def test_the_will_of_an_earlier_session_does_not_stand(broker, stack, outage):
    mosquitto = broker()
    statuses = []
    watcher = Client(CallbackAPIVersion.VERSION2)
    watcher.on_message = lambda _, __, message: statuses.append(message.payload)

    def watch():
        with suppress(ConnectionRefusedError):
            return watcher.connect("127.0.0.1", mosquitto.port) == 0

    until(watch)
    watcher.subscribe("bms-edge/box/status")
    watcher.loop_start()
    stack.callback(lambda: (watcher.disconnect(), watcher.loop_stop()))
    relay = Relay(mosquitto, stack)

    def connect(port):
        output = Mqtt(MqttConfig(host="127.0.0.1", port=port, device="box"), Roster())
        output.start()
        return output

    output = connect(relay.port)
    near, far = relay.accept()
    until(lambda: statuses == [b"online"])
    if outage == "network":
        near.shutdown(socket.SHUT_RDWR)
        relay.accept()
    else:
        output._client.loop_stop()
        output = connect(mosquitto.port)
    stack.callback(output.close)
    until(lambda: statuses.count(b"online") > 1)
    with suppress(OSError):
        far.shutdown(socket.SHUT_RDWR)  # In place of the 30 s after which the broker gives the old session up.
    until(lambda: b"offline" in statuses and statuses[-1] == b"online", 5)
    output.close()
    until(lambda: statuses[-1] == b"offline")


def test_a_broker_that_is_away_or_refuses_is_a_warning_and_unhealthy(start, device, broker, tmp_path):
    device("jbd")
    mosquitto = broker("allow_anonymous false")
    daemon = start(pack_toml("a", "jbd") + "[http]\nport = 0\n" + mqtt_toml(mosquitto))

    def failing(*causes):
        code, body = daemon.ask("health")
        pack = json.loads(body)["packs"]["a"]
        told = any(f"{mosquitto.port} {cause}" in text for text in pack["warnings"] for cause in causes)
        return told and (code, pack["estimating"], pack["publishing"]) == (503, True, False)

    until(lambda: failing("refused us: Not authorized"))
    mosquitto.close()
    settings = tmp_path / "mosquitto.conf"
    settings.write_text(settings.read_text().replace("false", "true"))
    mosquitto.start()
    until(lambda: daemon.ask("health")[0] == 200)
    assert daemon.get("api/packs/a/state")["warnings"] == []
    mosquitto.close()
    until(lambda: failing("was lost", "cannot be reached"))


def test_tls_with_a_password(start, device, broker, listen, tool, tmp_path):
    for name in ("broker", "stranger"):
        files = ["-keyout", tmp_path / f"{name}.key", "-out", tmp_path / f"{name}.pem"]
        subject = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
        subprocess.run([tool("openssl"), "req", "-x509", *key, *files, *subject], check=True, capture_output=True)
    subprocess.run([tool("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "bms", PASSWORD], check=True)
    mosquitto = broker(f"certfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.key\npassword_file {tmp_path}/users")
    device("jk")
    heard = listen(mosquitto, tmp_path / "broker.pem")
    text = pack_toml("a", "jk") + mqtt_toml(mosquitto) + f"tls = true\nusername = 'bms'\npassword = '{PASSWORD}'\n"

    daemon = start(text + "ca_file = 'stranger.pem'")
    until(lambda: "not trusted" in daemon.log)
    assert daemon.stop() == 0 and not heard

    daemon = start(text + "ca_file = 'broker.pem'")
    until(lambda: "bms-edge/box/a/state" in heard)
    assert daemon.stop() == 0 and PASSWORD not in daemon.log
    until(lambda: heard["bms-edge/box/status"] == "offline")


def test_a_frozen_broker_holds_up_neither_estimation_nor_the_stop(start, stack, broker, tmp_path):
    mosquitto, link = broker(), stack.enter_context(closing(LockStep(tmp_path / "port")))
    daemon = start(f"[[packs]]\nname = 'a'\ncell = 'lg-hg2'\nsource = {link.source_toml}\n{mqtt_toml(mosquitto)}")
    until(lambda: "is connected" in daemon.log)
    mosquitto.process.send_signal(signal.SIGSTOP)
    for second in range(5000):  # More than the sockets hold.
        link.step(PackState(second, 3.7, 0))
    assert daemon.stop() == 0
