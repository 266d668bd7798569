"""A whole trial, written out plainly and with nothing from dsprt. Arrays are [slot, node]."""

import numpy as np

STOPS = ("crash", "pause")


def is_active(fault, slot):
    first, last = fault.get("slots", (1, np.inf))
    return first <= slot <= last


def is_awake(node, slot, faults):
    return not any(f["kind"] in STOPS and node in f["nodes"] and is_active(f, slot) for f in faults)


def delivers(sender, receiver, slot, faults):
    for fault in (fault for fault in faults if is_active(fault, slot)):
        ends = sum(node in fault.get("nodes", ()) for node in (sender, receiver))
        if (fault["kind"] == "cut" and ends) or (fault["kind"] == "partition" and ends == 1):
            return False
    return is_awake(sender, slot, faults) and is_awake(receiver, slot, faults)


def altered(readings, faults):
    readings = readings.copy()
    for slot in range(1, len(readings) + 1):
        for fault in (fault for fault in faults if is_active(fault, slot)):
            if fault["kind"] == "stuck":
                readings[slot - 1, fault["nodes"]] = fault["value"]
            elif fault["kind"] == "bias":
                readings[slot - 1, fault["nodes"]] += fault["value"]
            elif fault["kind"] == "drift":
                steps = slot - fault["slots"][0] + 1
                readings[slot - 1, fault["nodes"]] += steps * fault["value"]
    return readings


def shift_llrs(readings, mean, ar=None):
    """N(mean, 1) against N(0, 1), for the readings or for the residuals of a first-order model."""
    if ar is None:
        return mean * (readings - mean / 2)
    residuals = readings[1:] - ar * readings[:-1]
    return np.vstack([np.zeros_like(readings[:1]), mean * (residuals - mean / 2)])


def sensor_totals(links, llrs, relays, faults):
    """What each node knows of each sensor's sum, and how much of that it took over on a restart.

    Both are [slot, node, sensor]. A node keeps the newest sum of each process that it hears of.
    """
    nodes = range(len(links))
    lives, known = [(node, 0) for node in nodes], [{} for _ in nodes]
    inherited, history = np.zeros(links.shape), []
    for slot, row in enumerate(llrs, 1):
        for fault in (f for f in faults if f["kind"] == "crash" and f["slots"][0] == slot):
            for node in fault["nodes"]:
                lives[node], known[node], inherited[node] = (node, slot), {}, 0
        for node in (node for node in nodes if is_awake(node, slot, faults)):
            known[node][lives[node]] = slot, known[node].get(lives[node], (0, 0))[1] + row[node]
        sent = [
            {life: news for life, news in known[node].items() if relays or life == lives[node]}
            for node in nodes
        ]
        for sender, receiver in zip(*np.nonzero(links), strict=True):
            if not delivers(sender, receiver, slot, faults):
                continue
            for life, news in sent[sender].items():
                if life not in known[receiver] and lives[receiver][1]:
                    inherited[receiver, life[0]] += news[1]
                known[receiver][life] = max(news, known[receiver].get(life, news))
        totals = np.where(links.T + np.eye(len(links)) + relays, 0.0, np.nan)
        for node in nodes:
            for (sensor, _), (_, total) in known[node].items():
                totals[node, sensor] += total
        history.append((totals, inherited.copy()))
    return map(np.array, zip(*history, strict=True))


def levels(totals, inherited, rule, tolerate, b, faults):
    """What the rule compares with its thresholds. It is NaN while a node is away."""

    def trimmed(values):
        counted = sorted(values[~np.isnan(values)])
        return sum(counted[tolerate : len(counted) - tolerate])

    crashes = [fault for fault in faults if fault["kind"] == "crash"]
    found = np.full(totals.shape[:2], np.nan)
    for node in range(totals.shape[1]):
        at_zero = 0.0
        for slot in range(1, len(totals) + 1):
            if not is_awake(node, slot, crashes):
                at_zero = 0.0
            if not is_awake(node, slot, faults):
                continue
            sums = totals[slot - 1, node]
            if rule == "sprt":
                found[slot - 1, node] = trimmed(sums)
                continue
            sums = sums - inherited[slot - 1, node]
            found[slot - 1, node] = level = max(0.0, trimmed(sums - at_zero))
            if level == 0 or (rule == "monitor" and level >= b):
                at_zero = sums
    return found
