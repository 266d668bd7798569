"""A network's status as Prometheus metrics. docs/reference/operating-a-monitor.md lists them."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dsprt_lab.status.schema import NetworkStatus, NodeStatus

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_Gauge = GaugeMetricFamily
_Counter = CounterMetricFamily
_NodeMetric = tuple[type[_Gauge | _Counter], str, str, Callable[[NodeStatus], float | None]]
_NODE_METRICS: list[_NodeMetric] = [
    (_Gauge, "node_up", "1 if it runs slots", lambda node: node.state == "running"),
    (_Gauge, "sensor_up", "1 if its sensor works", lambda node: node.sensor_works),
    (_Gauge, "learning_slots", "Slots yet to learn", lambda node: node.learning_slots),
    (_Gauge, "slot", "Its latest slot", lambda node: node.slot),
    (_Gauge, "reading", "Its latest reading", lambda node: node.reading),
    (_Gauge, "reading_age_seconds", "That reading's age", lambda node: node.reading_age_s),
    (_Gauge, "statistic", "Its statistic", lambda node: node.statistic),
    (_Gauge, "threshold", "Its threshold for h1", lambda node: node.threshold),
    (_Counter, "missing_samples", "Slots without a reading", lambda node: node.missing_samples),
    (_Counter, "deadline_misses", "Slots that were late", lambda node: node.deadline_misses),
]


def metrics_text(status: NetworkStatus) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Snapshot(status))
    return generate_latest(registry)


class _Snapshot(Collector):
    def __init__(self, status: NetworkStatus) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        yield from self._of_network()
        yield from self._of_nodes()
        yield from self._of_links()

    def _of_links(self) -> Iterator[Metric]:
        labels = ["node", "neighbour"]
        up = GaugeMetricFamily("dsprt_link_up", "1 unless the link is down", labels=labels)
        loss = GaugeMetricFamily(
            "dsprt_link_loss_ratio", "Recent share of lost or late messages", labels=labels
        )
        for link in self._status.links:
            up.add_metric(link.nodes, link.state != "down")
            loss.add_metric(link.nodes, link.loss)
        yield up
        yield loss

    def _of_network(self) -> Iterator[Metric]:
        status = self._status
        for name, meaning, value in (
            ("healthy", "1 if no node, link, sensor or disk is in trouble", status.ok),
            ("blind", "1 if too few sensors work to see a change", status.blind),
            ("maintenance", "1 while the monitor is muted", bool(status.maintenance_until)),
            ("store_bytes", "The size of the run's folder", status.store_bytes),
            ("disk_free_bytes", "Free space on the sink's disk", status.disk_free_bytes),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"dsprt_{name}", meaning, value)
        # A 0 in place of an unknown count would look like a reset, and the next like an incident.
        if status.state not in ("starting", "unknown"):
            is_raised = status.state == "incident"
            count = status.incident_count
            yield GaugeMetricFamily("dsprt_incident", "1 while an incident lasts", is_raised)
            yield CounterMetricFamily("dsprt_incidents", "Incidents raised in this run", count)

    def _of_nodes(self) -> Iterator[Metric]:
        for kind, name, meaning, value_of in _NODE_METRICS:
            family = kind(f"dsprt_{name}", meaning, labels=["node"])
            for node in self._status.nodes:
                value = value_of(node)
                if value is not None:
                    family.add_metric([node.id], value)
            yield family
