"""Objects such as NumPy arrays and networkx graphs, as the plain data that a TOML file gives."""

import sys
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from dsprt.errors import InputError
from dsprt.inputs.scenario.python_objects import class_name, frame_file


def plain_copy(value: Any) -> Any:
    """A deep copy. A value of any other type stays as it is, for the schema to refuse."""
    if isinstance(value, np.floating):
        return float(str(value))  # So that float32(0.01) is 0.01, and not 0.009999999776.
    if isinstance(value, np.generic | np.ndarray):
        return plain_copy(value.tolist())
    if isinstance(value, Mapping):
        return {plain_copy(key): plain_copy(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain_copy(item) for item in value]
    if isinstance(value, type):
        return class_name(value)
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.DataFrame | pandas.Series):
        return frame_file(value)
    networkx = sys.modules.get("networkx")  # Whoever has a graph has imported it.
    return _inline_graph(value) if networkx and isinstance(value, networkx.Graph) else value


def _inline_graph(graph: Any) -> dict[str, Any]:
    """Nodes keep their order, which is that of the rows of networkx's own matrices."""
    nodes = [str(node) for node in graph]
    for name, count in Counter(nodes).items():
        if count > 1:
            raise InputError(f"network.topology: two nodes of the graph are both written {name!r}.")
    links = [[str(one), str(other)] for one, other in graph.edges()]
    return {"nodes": nodes, "links": links, "directed": graph.is_directed()}
