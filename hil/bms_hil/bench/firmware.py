"""Exported firmware under test: built for a Cortex-M4F, run in qemu-system-arm, and spoken to over its UART."""

import os
import select
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

from bms_bridge import InputError
from bms_bridge.serial import link
from bms_hil.bench.targets import DaemonDied, Talk, Target
from bms_runtime import Cell, status
from bms_runtime.power.ratings import Ratings

_PACKAGES = {
    "make": "make",
    "arm-none-eabi-gcc": "gcc-arm-none-eabi and libnewlib-arm-none-eabi",
    "qemu-system-arm": "qemu-system-arm",
}
_IMAGE = "build/firmware.elf"
_PAGE_BYTES = 512  # Two lie at the start of the board's PSRAM, each with its number first.
_ANSWER_S = 60.0


def build_firmware(folder: Path) -> None:
    if not (folder / "bms_estimator.h").is_file() or not (folder / "bundle").is_dir():
        raise InputError(f"{folder} is not an export to C. Give --firmware a folder of bms-export --target c.")
    for tool, package in _PACKAGES.items():
        if not shutil.which(tool):
            raise InputError(f"--firmware needs {tool}. On Debian or Ubuntu, install {package}.")
    done = subprocess.run(["make", "--silent", "-C", folder, "firmware"], capture_output=True, text=True, check=False)
    if done.returncode:
        raise InputError(
            f"The firmware does not build: {done.stderr[-800:]} It needs {_PACKAGES['arm-none-eabi-gcc']}."
        )


class Firmware(Target):
    """It answers every whole frame, and the bench waits for that, so a run depends on nothing but its seed."""

    def __init__(self, folder: Path, scratch: Path, cell: Cell, ratings: Ratings) -> None:
        super().__init__()
        self._image = (folder / _IMAGE).resolve()
        self._flash = scratch / "flash"
        self._pack_frame = link.pack_frame(
            (cell.series, cell.parallel),
            (cell.profile.cutoff_v, ratings.min_cell_v, ratings.max_cell_v),
            cell.reserve_soc,
            (ratings.max_charge_a, ratings.max_discharge_a),
            (*ratings.discharge_range_c, *ratings.charge_range_c),
        )
        self._process: subprocess.Popen[bytes] | None = None
        self.instructions = 0
        self.most_instructions = 0  # Of one sample.
        self.stack_bytes = 0

    def start(self, time_s: float) -> None:
        memory = f"memory-backend-file,id=flash,size=16M,share=on,mem-path={str(self._flash).replace(',', ',,')}"
        command = ["qemu-system-arm", "-machine", "mps2-an386,memory-backend=flash", "-object", memory]
        command += ["-nodefaults", "-display", "none", "-no-reboot", "-icount", "shift=0,sleep=off"]
        command += ["-chardev", "stdio,id=uart,signal=off", "-serial", "chardev:uart", "-kernel", str(self._image)]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, bufsize=0)
        self._sent = link.frame_finder()
        self._heard = link.frame_finder()
        self._listen(1)  # That it is ready.
        self._write(self._pack_frame)

    def kill(self, power_cut: bool = False) -> None:
        """A power cut also leaves the newer page of flash half written."""
        if self._process:
            self._process.kill()
            self._process.communicate()
        if power_cut and self._flash.exists():
            with self._flash.open("r+b") as flash:
                numbers = [int.from_bytes(flash.read(_PAGE_BYTES)[:4], "little") for _ in range(2)]
                flash.seek(numbers.index(max(numbers)) * _PAGE_BYTES + _PAGE_BYTES // 4)
                flash.write(b"\xff" * (_PAGE_BYTES // 2))
        self._process = None
        self.state = None

    def exchange(self, time_s: float, step_s: float, talk: Talk) -> None:
        data = talk(None)
        self.state = None
        if self._process is None:
            return
        self._write(data)
        for frame in self._listen(len(self._sent.feed(data))):
            answer = link.read_answer(frame)
            instructions = int(answer.pop("instructions") or 0)
            self.instructions += instructions
            self.most_instructions = max(self.most_instructions, instructions)
            self.stack_bytes = max(self.stack_bytes, int(answer.pop("stack_bytes") or 0))
            statuses = status.in_firmware(int(answer["status"] or 0))
            self.state = {**answer, "status": "; ".join(statuses) or "ok"}

    def _write(self, data: bytes) -> None:
        assert self._process and self._process.stdin
        with suppress(BrokenPipeError):  # The next read finds that it has ended.
            self._process.stdin.write(data)

    def _listen(self, count: int) -> list[bytes]:
        assert self._process and self._process.stdout
        frames: list[bytes] = []
        while len(frames) < count:
            ready = select.select([self._process.stdout], [], [], _ANSWER_S)[0]
            if not ready or not (data := os.read(self._process.stdout.fileno(), 4096)):
                self._process.kill()
                said = self._process.communicate()[1].decode(errors="replace")[-800:]
                self._process = None
                raise DaemonDied(f"it {'reset itself' if ready else 'did not answer'}. {said}")
            frames += self._heard.feed(data)
        return frames


class NoWire:
    """The emulator has its own UART. The bench sends nothing while that is to be unplugged."""

    def plug(self) -> None:
        pass

    def unplug(self) -> None:
        pass
