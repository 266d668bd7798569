"""Node ids that a page, a terminal or a spreadsheet might obey."""

import json
from pathlib import Path

from support import cli

HOSTILE = ["<img/src=x/onerror=alert(1)>", "=cmd|'/c'!A1", "[bold]$x^$;DROP", "</script>"]


def hostile_scenario(**more):
    links = [{"source": HOSTILE[i - 1], "target": name} for i, name in enumerate(HOSTILE)]
    Path("graph.json").write_text(json.dumps({"nodes": HOSTILE, "links": links}))
    tables = {"network": {"topology": "graph.json"}, "test": {"scheme": "sd"}}
    return cli.scenario(model={"h1": {"mean": 0.6}}, **tables | more)
