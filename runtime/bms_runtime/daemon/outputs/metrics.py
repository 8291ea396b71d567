"""States in Prometheus's text format."""

from collections.abc import Iterator

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from bms_runtime.alarms.names import ALARMS
from bms_runtime.daemon.state import LINK_LOST, State

_NOT_METRICS = ("time_s", "unix_s")


class _Collector(Collector):
    def __init__(self, states: list[State]) -> None:
        self._states = states

    def collect(self) -> Iterator[GaugeMetricFamily]:
        gauges: dict[str, GaugeMetricFamily] = {}
        alarms = GaugeMetricFamily("bms_alarm", "1 while the alarm is raised.", labels=["pack", "alarm"])
        for state in self._states:
            summary = {"link_up": int(state["link_age_s"] is not None and LINK_LOST not in state["alarms"])}
            for name, value in (state | summary | {"warnings": len(state["warnings"])}).items():
                if isinstance(value, int | float) and name not in _NOT_METRICS:
                    if name not in gauges:
                        gauges[name] = GaugeMetricFamily(f"bms_{name}", "Absent while unknown.", labels=["pack"])
                    gauges[name].add_metric([state["pack"]], value)
            for alarm in ALARMS:
                alarms.add_metric([state["pack"], alarm], alarm in state["alarms"])
        yield from (*gauges.values(), alarms)


def metrics_text(states: list[State]) -> bytes:
    return generate_latest(_Collector(states))
