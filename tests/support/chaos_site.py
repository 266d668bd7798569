"""A monitor that starts without some of its daemons, and whose hosts, sensors and actions fail.

Some of that trouble lasts. Once nothing more changes, the last state that was told is the true one.

python -m support.chaos_site FIRST COUNT      (from tests/; a COUNT of 1 prints the transcript)
"""

import random
import tempfile
from pathlib import Path

from support.seeds import check_seeds
from support.world import COORDINATOR, IN_MEMORY, Conditions
from support.world_site import SiteWorld

GRAPHS = {"line:2": 2, "line:3": 3, "complete:3": 3, "ring:4": 4, "star:4": 4}
TROUBLE_S = 45.0
SETTLING_S = 60.0
"""For the wait at a start, the longest pause before a message is tried again, and a few turns."""
INCIDENT = ("raised", "spread")


def stir(site, rng):
    names, nodes = site.names, list(site.nodes)

    def some(choices):
        return set(rng.sample(choices, rng.choice([0, 0, 1, 1, 2, len(choices)])))

    def change_conditions():
        site.conditions = Conditions(
            rng.choice([0, 0, 0.2]), 0.1, apart=some(names), disk_full=rng.random() < 0.2
        )

    def cut_power():
        site.power_off(*names)
        site.power_on(*(name for name in names if rng.random() < 0.7))

    moves = [
        lambda: setattr(site, "hot", some(nodes)),
        lambda: setattr(site, "hot", some(nodes)),
        lambda: setattr(site, "broken", some(nodes)),
        lambda: setattr(site.recipients, "failing", some(nodes)),
        lambda: setattr(site.recipients, "failing", set(nodes)),
        lambda: site.power_off(rng.choice(names)),
        lambda: site.power_on(*sorted(some(names), key=str)),
        lambda: site.kill(rng.choice(names), rng.choice([0.1, 3.0, 12.0])),
        lambda: site.freeze(rng.choice(names), rng.choice([2.0, 8.0])),
        change_conditions,
        cut_power,
    ]
    for _ in range(rng.randint(2, 14)):
        site.at(rng.uniform(0, TROUBLE_S), rng.choice(moves))
    site.run_for(TROUBLE_S)
    site.conditions, site.recipients.failing = Conditions(), set()
    site.power_on(*(names if rng.random() < 0.6 else [rng.choice(nodes)]))
    site.run_for(SETTLING_S)


def check_with_coordinator(site, living, hot, in_trouble):
    """Every node sees the whole site."""
    if site.action == "status":
        true_states = INCIDENT if hot else () if in_trouble else ("well", "cleared")
        for node in living:
            last = site.recipients.commands[node][-1]
            assert last.state in true_states + ("trouble",) * in_trouble, (node, last)
            assert last.in_incident == bool(hot), (node, last)
            assert hot <= set(map(int, last.sensors)), (node, last)
        last = site.recipients.phone[-1]
        if last.state == "trouble":
            assert (in_trouble, "The incident" in last.text) == (True, bool(hot)), last
        else:
            assert last.state in (true_states or ("cleared",)), last
    else:
        assert (site.recipients.states()[-1:] == ["raised"]) == bool(hot)


def check_each_node(site, living, hot):
    """Even without the coordinator, a node knows of its own sensor, and that the hub is away."""
    for node in living:
        states, is_whole = site.recipients.states(node), COORDINATOR in site.processes
        if site.action == "incident" and (node in hot or not hot):
            assert (states[-1:] == ["raised"]) == bool(hot), (node, states)
        if site.action == "status" and not is_whole:
            last = site.recipients.commands[node][-1]
            assert last.state in (*INCIDENT, "trouble"), (node, last)
            assert last.troubles or last.state != "trouble", (node, last)
            assert last.in_incident or node not in hot, (node, last)
    if hot:
        assert set(site.recipients.states()) & set(INCIDENT)
    if site.action == "status" and COORDINATOR not in site.processes:
        assert site.recipients.states()[-1] != "well"


def check_site(seed, show=False):
    rng = random.Random(f"site {seed}")
    topology, size = rng.choice(list(GRAPHS.items()))
    absent = [name for name in (COORDINATOR, "sink", *range(size)) if rng.random() < 0.3]
    on, scheme = (
        rng.choice(["status", "status", "incident"]),
        rng.choice(["sd", "sd", "ca", "tree"]),
    )
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as scratch:
        folder = Path(scratch, "live")
        site = SiteWorld(folder, seed, on, absent, topology=topology, scheme=scheme, period_s=0.5)
        try:
            stir(site, rng)
            living = set(site.nodes) & set(site.processes)
            hot = (site.hot & living) - site.broken
            check_each_node(site, living, hot)
            if COORDINATOR in site.processes:
                assert all(map(site.is_in_run, living)), "those that are there have joined"
                in_trouble = bool(site.broken or set(site.names) - set(site.processes))
                check_with_coordinator(site, living, hot, in_trouble)
        except Exception as error:
            error.add_note(f"Replay it from tests/ with: python -m support.chaos_site {seed} 1")
            raise
        finally:
            site.close()
            if show:
                print(on, scheme, topology, absent, *site.transcript, sep="\n")
                print(f"hot {site.hot}, broken {site.broken}, there {list(site.processes)}")


if __name__ == "__main__":
    check_seeds(check_site)
