"""What /health answers, and `dsprt status --json` prints. The manual describes the keys."""

from typing import Literal

from msgspec import field

from dsprt.outputs.results.summary import Incident, Output


class NodeStatus(Output):
    id: str
    state: Literal["running", "stalled", "silent"]
    slot: int = 0
    reading: float | None = None
    reading_age_s: float | None = None
    statistic: float | None = None
    threshold: float = 0.0
    troubles: list[str] = field(default_factory=list)
    missing_samples: int = 0
    deadline_misses: int = 0
    action_fails: bool = False
    column: str | None = None
    """The column or JSON key that its source reads, which says more than a node's number."""
    origin: Literal["real", "synthetic", "replayed"] = "real"
    unit: str | None = None
    normal: tuple[float, float] | None = None
    learning_until: str | None = None
    """If readings keep coming."""
    learning_slots: int = 0
    version: str | None = None

    @property
    def title(self) -> str:
        return f"{self.id} ({self.column})" if self.column not in (None, self.id) else self.id

    @property
    def sensor_works(self) -> bool:
        """One that is at odds with the others may be the only one that sees an event."""
        return self.state == "running" and set(self.troubles) <= {"at odds"}

    @property
    def health(self) -> str:
        if self.state != "running":
            return f"node {self.state}"
        marks = self.troubles if self.origin == "real" else [self.origin, *self.troubles]
        if self.learning_slots:
            marks = [*marks, "learning"]
        return ", ".join(marks) or "ok"


class LinkStatus(Output):
    nodes: tuple[str, str]
    state: Literal["up", "lossy", "down", "away"]
    loss: float
    latency_s: float | None


class NetworkStatus(Output, kw_only=True):
    ok: bool = False
    problems: list[str]
    state: Literal["unknown", "starting", "running", "learning", "quiet", "incident", "ended"]
    since: str | None = None
    blind: bool = True
    maintenance_until: str | None = None
    watched_s: float | None = None
    asked_s: float | None = None
    """For learned models: how long this run has watched, and test.arl as a time."""
    nodes: list[NodeStatus] = field(default_factory=list)
    links: list[LinkStatus] = field(default_factory=list)
    incidents: list[Incident] = field(default_factory=list)
    earlier_incidents: list[Incident] = field(default_factory=list)
    """The latest of the site's earlier runs, oldest first."""
    warnings: list[str] = field(default_factory=list)
    """What the user should know, although nothing is in trouble now."""
    store_bytes: int = 0
    disk_free_bytes: int | None = None

    @property
    def incident_count(self) -> int:
        return self.incidents[-1].number if self.incidents else 0
