"""The remaining-life networks."""

from bms_training.models.base import Network
from bms_training.models.life.accept import Accept, ReleasedAccept
from bms_training.models.life.arcana import Arcana, MultiheadArcana
from bms_training.models.life.early import EarlyCurves
from bms_training.models.life.gru import PlanGru, PlanLstm
from bms_training.models.life.gru_released import ReleasedGru, ReleasedLstm

ARCHITECTURES: dict[str, type[Network]] = {
    "accept": ReleasedAccept,
    "accept_tft": Accept,
    "arcana": Arcana,
    "arcana_multihead": MultiheadArcana,
    "early_curves": EarlyCurves,
    "gru": ReleasedGru,
    "gru_lstm": ReleasedLstm,
    "gru_qv": PlanGru,
    "gru_qv_lstm": PlanLstm,
}
