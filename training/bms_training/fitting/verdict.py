"""A fit's error on what it never saw, beside that of no fit, and whether that is good enough to export."""

from dataclasses import dataclass
from typing import Annotated, Literal

from msgspec import Meta

from bms_runtime.cell.profile import CellProfile

VERDICT_VERSION = 1
_Error = Annotated[float, Meta(ge=0)]
# A handful of held-out stretches cannot tell apart errors that are closer than these.
_TIED_SOC = 0.005
_TIED_V = 0.001
_TIED_SHARE_OF_V = 0.1
_MOST_SOC_ERROR = 0.08
_MOST_CURVE_SIGMAS = 2.5  # Of a borrowed curve's error, so that a flat curve has a tighter limit.


@dataclass(frozen=True)
class Verdict:
    """The rival is the same estimator with only the chemistry. Errors are shares of SoC, or volts per cell."""

    measure: Literal["soc", "voltage_v"]
    fitted_error: _Error
    rival_error: _Error
    stretches: int
    format_version: int = VERDICT_VERSION

    def failure(self, profile: CellProfile) -> str | None:
        """Why the fit of this profile must not be used, if there is a reason."""
        tied = _TIED_SOC
        most = _MOST_SOC_ERROR
        if self.measure == "voltage_v":
            tied = _TIED_V + _TIED_SHARE_OF_V * self.rival_error
            most = _MOST_CURVE_SIGMAS * profile.traits.borrowed_ocv_sigma_v
        found = f"it is {self._worded(self.fitted_error)} off on the held-out stretches"
        if self.fitted_error > self.rival_error + tied:
            return f"{found}, which is worse than the {self._worded(self.rival_error)} of the chemistry alone"
        if self.fitted_error > most:
            return f"{found}, where {self._worded(most)} are allowed"
        return None

    def text(self, profile: CellProfile) -> str:
        """The report's line on it."""
        if failure := self.failure(profile):
            return f"Export       will be refused: {failure}"
        return f"Export       passes: {self._worded(self.fitted_error)} off, against {self._worded(self.rival_error)}"

    def _worded(self, error: float) -> str:
        return f"{100 * error:.2f} SoC points" if self.measure == "soc" else f"{1000 * error:.1f} mV a cell"
