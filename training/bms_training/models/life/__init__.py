"""The remaining-life networks."""

from bms_training.models.base import Network
from bms_training.models.life.arcana import Arcana

ARCHITECTURES: dict[str, type[Network]] = {"arcana": Arcana}
