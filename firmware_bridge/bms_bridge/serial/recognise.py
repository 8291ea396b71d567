"""Which of our decoders understands some bytes, for a user who has chosen another."""

from collections.abc import Callable
from functools import partial

from bms_bridge.sampler import CELL, CURRENT, VOLTAGE
from bms_bridge.serial.daly import Daly
from bms_bridge.serial.daly_modbus import BOARD_0, Daly81, DalyD2
from bms_bridge.serial.framing import Decoder
from bms_bridge.serial.jbd import Jbd
from bms_bridge.serial.jbd_up16s import JbdUp16s
from bms_bridge.serial.jk import Jk
from bms_bridge.serial.jk_pb import JkPb
from bms_bridge.serial.lines import TextLines
from bms_bridge.serial.link import Link
from bms_bridge.serial.pace import Pace
from bms_bridge.serial.pylontech import Pylontech
from bms_bridge.serial.seplos_v2 import SeplosV2
from bms_bridge.serial.seplos_v3 import SeplosV3
from bms_bridge.serial.vedirect import VeDirect

# By the type of source, a decoder that takes the frames of any address. Those with the weakest checks come last.
DECODERS: dict[str, Callable[[], Decoder]] = {
    "link": Link,
    "jk-pb": partial(JkPb, None),
    "jbd-up16s": partial(JbdUp16s, None),
    "seplos-v2": partial(SeplosV2, None),
    "pace": partial(Pace, None),
    "pylontech-rs485": partial(Pylontech, None),
    "seplos-v3": partial(SeplosV3, None),
    "daly-d2": partial(DalyD2, False, 0xD2),
    "daly-81": partial(Daly81, False, None),
    "jk": Jk,
    "jbd": Jbd,
    "daly": Daly,
    "vedirect": VeDirect,
    "lines": TextLines,
}


def recognise(data: bytes) -> tuple[str, list[int]] | None:
    """The type of source that finds measurements in `data`, and the addresses, as its setting has them."""
    for name, new_decoder in DECODERS.items():
        decoder = new_decoder()
        if any(signal.startswith((VOLTAGE, CURRENT, CELL)) for values in decoder.feed(data) for signal in values):
            return name, sorted(address - BOARD_0 * (name == "daly-81") for address in decoder.heard)
    return None
