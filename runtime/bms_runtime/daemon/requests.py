"""Asking a daemon to acknowledge a pack's alarms, through a file in that pack's folder. It needs no HTTP."""

import os
from pathlib import Path

from bms_bridge import InputError

_FILE = "acknowledge"


def ask_to_acknowledge(folder: Path) -> None:
    try:
        (folder / _FILE).touch()
    except FileNotFoundError as error:
        raise InputError(f"There is no {folder} yet, so there is nothing to acknowledge.") from error
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Run this as the daemon's user.") from error


def is_waiting(folder: Path) -> bool:
    return (folder / _FILE).exists()


def take_request(folder: Path) -> bool:
    """Whether there was one. One that cannot be removed does not count, or it would clear every later event too."""
    try:
        os.unlink(f"{folder}/{_FILE}")  # noqa: PTH108  # Making a path would cost more than the call.
    except OSError:
        return False
    return True
