"""A node's topics for its state, and the message by which Home Assistant discovers them."""

import json
import zlib
from collections.abc import Sequence
from urllib.parse import quote, unquote

from dsprt import __version__
from dsprt.inputs.scenario import ActionSpec

ONLINE, OFFLINE = "online", "offline"


class StateTopics:
    def __init__(self, spec: ActionSpec, node: str) -> None:
        self._spec, self._node = spec, node
        own = f"{spec.topic}/{quote(node, safe='')}"
        self.state = f"{own}/state"
        self.availability = f"{own}/availability"
        self.every_availability = f"{spec.topic}/+/availability"

    def of_retired(self, topic: str, payload: bytes, ids: Sequence[str]) -> list[str]:
        """The retained topics to clear, if that availability is of a node that the run has not.

        It must be offline too, in case another monitor shares the topic.
        """
        node = unquote(topic.split("/")[-2])
        if node in ids or payload != OFFLINE.encode():
            return []
        retired = StateTopics(self._spec, node)
        return [*retired.discovery(), retired.state, retired.availability]

    def discovery(self) -> dict[str, str]:
        """By its topic, if there is to be one. A monitor is one device, and each node an entity."""
        prefix = self._spec.discovery
        if prefix is False:
            return {}
        monitor = _safe_id(str(self._spec.topic))
        node = _safe_id(self._node)
        config = {
            "name": f"Node {self._node}",
            "unique_id": f"dsprt_{monitor}_{node}",
            "device_class": "problem",
            "state_topic": self.state,
            "value_template": "{{ value_json.state }}",
            "payload_on": "raised",
            "payload_off": "cleared",
            "json_attributes_topic": self.state,
            "availability_topic": self.availability,
            "qos": 1,
            "device": {
                "identifiers": [f"dsprt_{monitor}"],
                "name": f"dsprt {self._spec.topic}",
                "sw_version": __version__,
            },
        }
        root = prefix if isinstance(prefix, str) else "homeassistant"
        return {f"{root}/binary_sensor/dsprt_{monitor}/{node}/config": json.dumps(config)}


def _safe_id(name: str) -> str:
    """Home Assistant's ids may hold only letters, digits, _ and -."""
    return f"{zlib.crc32(name.encode()):08x}"
