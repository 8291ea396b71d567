"""Serial ports, CAN interfaces, and USB adapters that no driver has taken."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from bms_bridge.can.interfaces import Interface, set_up_command
from bms_runtime.doctor.finding import Finding, Machine

_PORTS = ("dev/ttyUSB*", "dev/ttyACM*", "dev/ttyTHS*", "dev/ttyAMA*")
# By vendor and product: what it is, and its kernel module.
_ADAPTERS = {
    "1a86:7523": ("CH340 serial", "ch341"),
    "1a86:5523": ("CH341 serial", "ch341"),
    "1a86:55d3": ("CH343 serial", "cdc_acm"),
    "1a86:55d4": ("CH9102 serial", "cdc_acm"),
    "0403:6001": ("FTDI serial", "ftdi_sio"),
    "0403:6015": ("FTDI serial", "ftdi_sio"),
    "10c4:ea60": ("CP210x serial", "cp210x"),
    "067b:2303": ("PL2303 serial", "pl2303"),
    "1d50:606f": ("candleLight or CANable CAN", "gs_usb"),
    "1209:2323": ("candleLight CAN", "gs_usb"),
    "0c72:000c": ("PEAK CAN", "peak_usb"),
    "0c72:0012": ("PEAK CAN FD", "peak_usb"),
}


def check_serial(machine: Machine, wanted: list[Path]) -> Iterator[Finding]:
    """The packs' ports; or with none, all that are here."""
    present = machine.glob(*_PORTS)
    for port in wanted or present:
        if port.exists():
            yield machine.access("serial", port, needed=bool(wanted) or port.name.startswith(("ttyUSB", "ttyACM")))
        else:
            others = ", ".join(map(str, machine.glob("dev/serial/by-id/*") or present)) or "none"
            yield Finding(
                "serial", "problem", f"{port} is not there.", f"Plug the adapter in. The ports here: {others}."
            )
    if not wanted and not present:
        yield Finding("serial", "ok", "There is no serial adapter to check.")


def check_drivers(machine: Machine) -> Iterator[Finding]:
    def read(device: Path, name: str) -> str:
        return (machine.text(str((device / name).relative_to(machine.root))) or "").strip()

    for device in (path.parent for path in machine.glob("sys/bus/usb/devices/*/idVendor")):
        if not (adapter := _ADAPTERS.get(f"{read(device, 'idVendor')}:{read(device, 'idProduct')}")):
            continue
        name, module = adapter
        drivers = {link.resolve().name for link in device.glob(f"{device.name}:*/driver")}
        if drivers - {"usbfs"}:
            yield Finding("drivers", "ok", f"The {name} adapter has the driver {min(drivers - {'usbfs'})}.")
        elif drivers:
            fix = "Unless it is yours, stop it and plug in again. On Ubuntu it is often brltty, which apt removes."
            yield Finding("drivers", "problem", f"A program has taken the {name} adapter from its driver.", fix)
        else:
            fix = (
                f"Run 'sudo modprobe {module}'. If there is no such module, as with gs_usb on stock JetPack 6, "
                "build it for this kernel or use another adapter."
            )
            yield Finding("drivers", "problem", f"The {name} adapter has no driver.", fix)


def check_can(interfaces: Mapping[str, Interface] | None, wanted: Mapping[str, int | None]) -> Iterator[Finding]:
    """`wanted` has the packs' SocketCAN channels, each with the bit rate that was given for it."""
    if interfaces is None:
        yield Finding("CAN", "note", "The interfaces cannot be listed.", "To have them checked, install iproute2.")
        return
    for name in wanted or interfaces:
        if name in interfaces:
            yield _can_finding(interfaces[name], wanted.get(name), name in wanted)
        else:
            others = ", ".join(interfaces) or "none"
            fix = f"Plug the adapter in; for a Jetson's own, run 'sudo modprobe mttcan'. The ones here: {others}."
            yield Finding("CAN", "problem", f"There is no interface {name}.", fix)
    if not wanted and not interfaces:
        yield Finding("CAN", "ok", "There is no SocketCAN interface to check.")


def _can_finding(interface: Interface, bitrate: int | None, needed: bool) -> Finding:
    name = interface.name
    fix = f"Run '{set_up_command(name, bitrate or interface.bitrate)}'. deploy/80-can.network does so at every boot."
    if not interface.up:
        return Finding("CAN", "problem" if needed else "note", f"{name} is down.", fix)
    if bitrate and interface.bitrate and bitrate != interface.bitrate:
        return Finding("CAN", "problem", f"{name} runs at {interface.bitrate} bit/s, and its pack has {bitrate}.", fix)
    if interface.state not in (None, "ERROR-ACTIVE"):
        wiring = "Check the bit rate, the wiring and both 120 ohm terminators."
        return Finding("CAN", "problem", f"{name} is {interface.state}.", f"{wiring} {fix}")
    if interface.restart_ms == 0:
        return Finding("CAN", "note", f"{name} would stay off after a bus-off.", fix)
    return Finding("CAN", "ok", f"{name} is up{f' at {interface.bitrate} bit/s' if interface.bitrate else ''}.")
