"""The end-of-discharge networks."""

from bms_training.models.base import Network
from bms_training.models.eod.dynaformer import Dynaformer

ARCHITECTURES: dict[str, type[Network]] = {"dynaformer": Dynaformer}
