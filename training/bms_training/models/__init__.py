"""The networks, by the name that a run's config gives."""

from bms_training.models import eod, life
from bms_training.models.base import Network
from bms_training.models.soc import SocDecoder, SocEncoder, SocLstm, SocMultires, SocS4d
from bms_training.models.soc_gated import SocGridLstm, SocUrGridLstm, SocUrLstm
from bms_training.models.soc_paper import SocPaperDecoder
from bms_training.models.soc_raw import SocRawDecoder

ARCHITECTURES: dict[str, type[Network]] = {
    "soc_decoder": SocDecoder,
    "soc_encoder": SocEncoder,
    "soc_grid_lstm": SocGridLstm,
    "soc_lstm": SocLstm,
    "soc_multires": SocMultires,
    "soc_paper": SocPaperDecoder,
    "soc_raw": SocRawDecoder,
    "soc_s4d": SocS4d,
    "soc_ur_grid_lstm": SocUrGridLstm,
    "soc_ur_lstm": SocUrLstm,
    **eod.ARCHITECTURES,
    **life.ARCHITECTURES,
}
