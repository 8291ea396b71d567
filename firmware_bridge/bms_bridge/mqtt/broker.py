"""How a broker is reached, by a source and by the daemon's output alike."""

import ssl
from pathlib import Path
from secrets import token_hex
from typing import TypeVar

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from bms_bridge.errors import InputError
from bms_bridge.mqtt.settings import BrokerSettings

KEEPALIVE_S = 20
AnyClient = TypeVar("AnyClient", bound=Client)


def new_client(settings: BrokerSettings, kind: type[AnyClient], password: str | None, where: str) -> AnyClient:
    """It is not yet connected. `where` goes before a key in errors."""
    # With one identifier for the whole run, a new session ends the one before, whose will would else come later.
    # It is random, so that two daemons of one name do not throw each other off. Every broker takes 23 characters.
    client = kind(CallbackAPIVersion.VERSION2, f"bmsedge{token_hex(8)}")
    client.suppress_exceptions = True
    if settings.username:
        client.username_pw_set(settings.username, password)
    if settings.tls:
        client.tls_set_context(_tls_context(settings.ca_file, settings.cert_file, settings.key_file, where))
    return client


def _tls_context(ca_file: Path | None, cert_file: Path | None, key_file: Path | None, where: str) -> ssl.SSLContext:
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=ca_file)
        key = "cert_file"
        if cert_file:
            context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        raise InputError(
            f"{where}{key}: cannot load it ({error.strerror}). Give PEM files, with no passphrase."
        ) from error
    return context
