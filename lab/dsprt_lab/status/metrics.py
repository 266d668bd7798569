"""A network's status as Prometheus metrics. docs/reference/operating-a-monitor.md lists them."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dsprt_lab.status.schema import NetworkStatus

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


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
        links = self._status.links
        for name, meaning, values in (
            ("link_up", "1 unless the link is down", [of.state != "down" for of in links]),
            ("link_loss_ratio", "Recent share of lost or late messages", [of.loss for of in links]),
        ):
            family = GaugeMetricFamily(f"dsprt_{name}", meaning, labels=["node", "neighbour"])
            for link, value in zip(links, values, strict=True):
                family.add_metric(link.nodes, value)
            yield family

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
            is_raised, count = status.state == "incident", status.incident_count
            yield GaugeMetricFamily("dsprt_incident", "1 while an incident lasts", is_raised)
            yield CounterMetricFamily("dsprt_incidents", "Incidents raised in this run", count)

    def _of_nodes(self) -> Iterator[Metric]:
        nodes, gauge, counter = self._status.nodes, GaugeMetricFamily, CounterMetricFamily
        for kind, name, meaning, values in (
            (gauge, "node_up", "1 if it runs slots", [of.state == "running" for of in nodes]),
            (gauge, "sensor_up", "1 if its sensor works", [of.sensor_works for of in nodes]),
            (gauge, "learning_slots", "Slots yet to learn", [of.learning_slots for of in nodes]),
            (gauge, "slot", "Its latest slot", [of.slot for of in nodes]),
            (gauge, "reading", "Its latest reading", [of.reading for of in nodes]),
            (
                gauge,
                "reading_age_seconds",
                "That reading's age",
                [of.reading_age_s for of in nodes],
            ),
            (gauge, "statistic", "Its statistic", [of.statistic for of in nodes]),
            (gauge, "threshold", "Its threshold for h1", [of.threshold for of in nodes]),
            (
                counter,
                "missing_samples",
                "Slots without a reading",
                [of.missing_samples for of in nodes],
            ),
            (
                counter,
                "deadline_misses",
                "Slots that were late",
                [of.deadline_misses for of in nodes],
            ),
        ):
            family = kind(f"dsprt_{name}", meaning, labels=["node"])
            for node, value in zip(nodes, values, strict=True):
                if value is not None:
                    family.add_metric([node.id], value)
            yield family
