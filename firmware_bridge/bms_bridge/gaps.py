"""The steps of a log in which the logger was off, so that the current is unknown."""

import numpy as np

_LEAST_GAP_S = 300.0
_SLOWEST_STEP_S = 3660.0  # No logger that is on writes less than hourly, unless it always does.
_GAP_STEPS = 10
_RECENT_STEPS = 64


class Gaps:
    """A gap is far longer than the steps beside it, or over an hour and far longer than is usual in the log.

    So a logger that changes its pace has none, as when a cycler writes a row at each change of voltage.
    """

    def __init__(self) -> None:
        self.count = 0
        self.total_s = 0.0
        self._recent_s = np.zeros(1)

    def among(
        self, step_s: np.ndarray, next_step_s: float, current_a: np.ndarray, counted_ah: np.ndarray | None
    ) -> np.ndarray:
        """Which of the log's next steps are gaps.

        Args:
            step_s: Their lengths.
            next_step_s: That of the step after them, which is infinite at the end.
            current_a: The current before the first step, and after each.
            counted_ah: What the file's own counter added in each. Where it kept up, the instrument was on.
        """
        known_s = np.concatenate([self._recent_s, step_s])
        self._recent_s = known_s[-_RECENT_STEPS:]
        gaps = step_s > _LEAST_GAP_S
        if not gaps.any():
            return gaps
        usual_s = np.quantile(known_s[known_s > 0], 0.5, method="lower")
        after_s = np.append(step_s[1:], next_step_s if np.isfinite(next_step_s) else 0)
        beside_s = np.maximum(known_s[-len(step_s) - 1 : -1], after_s)
        gaps &= (step_s > _GAP_STEPS * usual_s) & ((step_s > _GAP_STEPS * beside_s) | (step_s > _SLOWEST_STEP_S))
        if counted_ah is not None:
            gaps &= ~(counted_ah > 0.5 * np.abs(current_a[1:] + current_a[:-1]) * step_s / 7200)
        self.count += int(gaps.sum())
        self.total_s += float(step_s[gaps].sum())
        return gaps
