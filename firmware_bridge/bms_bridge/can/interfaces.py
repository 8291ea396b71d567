"""What Linux says of its SocketCAN interfaces, through `ip`. Nothing is opened or sent."""

import json
import os
import shutil
import subprocess
from typing import Any, NamedTuple


class Interface(NamedTuple):
    """A virtual one has no controller, so no state, bit rate or restart."""

    name: str
    up: bool
    state: str | None  # ERROR-ACTIVE is sound. Then come ERROR-WARNING, ERROR-PASSIVE and BUS-OFF.
    bitrate: int | None
    restart_ms: int | None


def socketcan_interfaces() -> dict[str, Interface] | None:
    """None where that cannot be asked."""
    if not (program := shutil.which("ip", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")):
        return None
    try:
        done = subprocess.run(
            [program, "-details", "-json", "link", "show"], capture_output=True, check=True, timeout=5
        )
        return {link["ifname"]: _interface(link) for link in json.loads(done.stdout) if link.get("link_type") == "can"}
    except (OSError, subprocess.SubprocessError, ValueError, KeyError):
        return None


def _interface(link: dict[str, Any]) -> Interface:
    facts = link.get("linkinfo", {}).get("info_data", {})
    bitrate = facts.get("bittiming", {}).get("bitrate") or facts.get("bittiming_bitrate")
    up = "UP" in link.get("flags", ())
    return Interface(link["ifname"], up, facts.get("state"), bitrate, facts.get("restart_ms"))


def set_up_command(name: str, bitrate: int | None) -> str:
    link = f"sudo ip link set {name}"
    return f"{link} down && {link} up type can bitrate {bitrate or 500_000} restart-ms 100"
