"""What a check found, and the machine that it looks at."""

import grp
import os
import pwd
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

_TRIAL_S = 120.0


class Finding(NamedTuple):
    """A problem stops the daemon or one of its packs. A note may."""

    check: str
    verdict: Literal["ok", "note", "problem"]
    found: str
    fix: str = ""


@dataclass(frozen=True)
class Machine:
    root: Path = Path("/")

    def text(self, path: str) -> str | None:
        try:
            return (self.root / path).read_text(errors="replace")
        except OSError:
            return None

    def glob(self, *patterns: str) -> list[Path]:
        return sorted(path for pattern in patterns for path in self.root.glob(pattern))

    def unit(self) -> list[str] | None:
        """The lines of the installed service, with those of its drop-ins; or None if there is none."""
        paths = self.glob("etc/systemd/system/bms-edge.service", "etc/systemd/system/bms-edge.service.d/*.conf")
        texts = [self.text(str(path.relative_to(self.root))) or "" for path in paths]
        return [line.strip() for text in texts for line in text.splitlines()] if paths else None

    def access(self, check: str, device: Path, needed: bool) -> Finding:
        """Whether this user, and the service if it is installed, may open a device."""
        facts = device.stat()
        group = _group_name(facts.st_gid)
        verdict: Literal["note", "problem"] = "problem" if needed else "note"
        by_anyone = facts.st_mode & 0o006 == 0o006
        by_group = facts.st_mode & 0o060 == 0o060 and facts.st_gid != 0
        udev = "Give it a group and the mode 0660 with a udev rule."
        if not os.access(device, os.R_OK | os.W_OK):
            fix = f"Run 'sudo usermod -aG {group} $USER', and log in again." if by_group else udev
            return Finding(check, verdict, f"This user may not open {device}.", fix)
        if (unit := self.unit()) is not None and not by_anyone and not (by_group and _service_is_in(unit, group)):
            fix = f"Add {group} to SupplementaryGroups in its unit." if by_group else udev
            return Finding(check, verdict, f"The service may not open {device}.", fix)
        return Finding(check, "ok", f"{device} may be opened.")


def _group_name(number: int) -> str:
    try:
        return grp.getgrgid(number).gr_name
    except KeyError:
        return str(number)


def _service_is_in(unit: list[str], group: str) -> bool:
    def values(key: str) -> list[str]:
        return [word for line in unit if line.startswith(f"{key}=") for word in line.partition("=")[2].split()]

    user = (values("User") or ["root"])[-1]
    try:
        own = [_group_name(number) for number in os.getgrouplist(user, pwd.getpwnam(user).pw_gid)]
    except KeyError:
        own = []
    return user == "root" or group in (*own, *values("SupplementaryGroups"))


def trial(code: str, *arguments: str) -> tuple[bool, str]:
    """Run Python in another process, which may crash. Return whether it went well, and its last line."""
    try:
        command = [sys.executable, "-c", code, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_TRIAL_S, check=False)
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, f"the trial did not run to its end ({type(error).__name__})"
    said = (done.stderr if done.returncode else done.stdout).strip().rpartition("\n")[2]
    return (
        not done.returncode,
        f"it crashed with signal {-done.returncode}. {said}".strip() if done.returncode < 0 else said,
    )
