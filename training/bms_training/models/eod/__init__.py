"""The end-of-discharge networks."""

from bms_training.models.base import Network
from bms_training.models.eod.curve import EdgeDynaformer, PaperDynaformer, PlainDynaformer
from bms_training.models.eod.curve_baselines import CurveFeedForward, CurveLstm
from bms_training.models.eod.dynaformer import Dynaformer

ARCHITECTURES: dict[str, type[Network]] = {
    "dynaformer": Dynaformer,
    "curve_edge": EdgeDynaformer,
    "curve_plain": PlainDynaformer,
    "curve_paper": PaperDynaformer,
    "curve_lstm": CurveLstm,
    "curve_fnn": CurveFeedForward,
}
