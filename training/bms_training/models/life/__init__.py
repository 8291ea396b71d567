"""The remaining-life networks."""

from bms_training.models.base import Network
from bms_training.models.life.accept import Accept
from bms_training.models.life.arcana import Arcana, MultiheadArcana
from bms_training.models.life.gru import PlanGru, PlanLstm

ARCHITECTURES: dict[str, type[Network]] = {
    "accept": Accept,
    "arcana": Arcana,
    "arcana_multihead": MultiheadArcana,
    "gru": PlanGru,
    "gru_lstm": PlanLstm,
}
