"""Whether cell voltages that come with no unit are volts or millivolts."""

import numpy as np


class CellScale:
    """The first values that a cell could have settle it for good, so that no later wild value is rescaled."""

    def __init__(self) -> None:
        self.symbol = ""

    def volts(self, written: np.ndarray) -> np.ndarray:
        if not self.symbol:
            as_volts = np.count_nonzero((written > 0.5) & (written < 20))
            as_millivolts = np.count_nonzero((written > 1000) & (written < 5000))
            if as_volts or as_millivolts:
                self.symbol = "mV" if as_millivolts > as_volts else "V"
        return written / 1000 if self.symbol == "mV" else written
