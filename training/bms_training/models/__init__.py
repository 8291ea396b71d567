"""The networks, by the name that a run's config gives."""

from bms_training.models.arcana import Arcana
from bms_training.models.base import Network
from bms_training.models.dynaformer import Dynaformer
from bms_training.models.soc_decoder import SocDecoder

ARCHITECTURES: dict[str, type[Network]] = {
    "arcana": Arcana,
    "dynaformer": Dynaformer,
    "soc_decoder": SocDecoder,
}
