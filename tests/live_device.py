import threading
import time

from bms_hil.rig.ports import VirtualPort


class LiveDevice:
    """A device on a port, in a thread of its own. Change `state` at any time; with None it falls silent."""

    def __init__(self, path, device, state, period_s=0.05):
        self.port, self._device, self._period_s = VirtualPort(path), device, period_s
        self.state = state
        self.heard = b""  # The latest bytes from the host.
        self._start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.unplug()

    def unplug(self):
        self._running = False
        self._thread.join()
        self.port.unplug()

    def plug(self):
        self.port.plug()
        self._start()

    def _start(self):
        self._running, self._thread = True, threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        due_s = 0.0
        while self._running:
            request = self.port.read(max(due_s - time.monotonic(), 0))
            self.heard, state = (self.heard + request)[-65_536:], self.state
            if state:
                self.port.write(self._device.answer(request, state))
            if time.monotonic() >= due_s:
                due_s = time.monotonic() + self._period_s
                self.port.write(self._device.report(state) if state else b"")
