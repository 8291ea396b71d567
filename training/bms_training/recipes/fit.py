"""`bms-train fit`: a cell profile from a user's own logs, by whichever of two ways they support."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from bms_bridge import InputError, read_log
from bms_training.fitting.folder import check_folder
from bms_training.fitting.job import FitJob
from bms_training.fitting.stretches import Stretch, stretches_of
from bms_training.recipes.fit_laboratory import fit_laboratory, laboratory_labels
from bms_training.recipes.fit_service import TooLittleError, fit_service
from bms_training.runs import RunFolder

_VARIED_V = 0.05


def fit(job: FitJob, out: Path, say: Callable[[str], None]) -> str:
    """Return the report. Logs whose SoC can be labelled are fitted to the labels, and others are learned from."""
    folder = RunFolder(out)
    check_folder(folder)
    cell = job.start
    say("Reading the logs")
    logs = {log: list(read_log(log, job.options)) for log in job.logs}
    stretches = [
        part for log in job.logs for part in stretches_of(log, logs[log], cell.profile, cell.series, cell.parallel)
    ]
    _check_distinct(stretches)
    try:
        labels = laboratory_labels(job, stretches)
    except InputError as unlabelled:
        try:
            return fit_service(job, logs, folder, say)
        except TooLittleError as error:
            raise InputError(
                f"The logs support no fit. As laboratory tests: {unlabelled} As a pack in service: {error}"
            ) from error
    del logs  # Training needs the memory.
    return fit_laboratory(job, labels, folder, say)


def _check_distinct(stretches: list[Stretch]) -> None:
    firsts: dict[bytes, Stretch] = {}
    for stretch in (stretch for stretch in stretches if np.ptp(stretch.run.voltage_v) > _VARIED_V):
        first = firsts.setdefault(stretch.run.voltage_v.tobytes(), stretch)
        if first is not stretch:
            raise InputError(
                f"{first.log} and {stretch.log} hold the same samples, so the fit would be tested on what it "
                "learned. Give each log once."
            )
