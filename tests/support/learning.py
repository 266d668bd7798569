"""Replay readings through the learned model."""

from pathlib import Path

import numpy as np

import dsprt

DAY = 144
"""Slots of ten minutes."""


def save(readings, name="data.csv"):
    """`readings` are [row, sensor]."""
    header = ",".join(map(str, range(readings.shape[1])))
    np.savetxt(name, readings, "%.6g", ",", header=header, comments="")
    return Path(name)


def scenario(size, period="10min", learn="7d"):
    return {
        "network": {"topology": f"complete:{size}"},
        "model": {"family": "learned", "learn": learn},
        "source": {"kind": "replay", "path": "data.csv", "paced": False},
        "clock": {"period": period},
    }


def replayed(readings, settings=None, **keys):
    save(readings)
    return dsprt.simulate(scenario(readings.shape[1], **keys), settings, records=True)


def starts(found):
    return [incident.start_slot for incident in found.incidents]


def rooms(days, size=3, seed=0, noise=0.1):
    """They share a daily cycle of 2 degrees either way, and the weather."""
    rng, slots = np.random.default_rng(seed), np.arange(days * DAY)
    shared = 2 * np.sin(2 * np.pi * slots / DAY) + 0.5 * np.sin(2 * np.pi * slots / (3.3 * DAY))
    return 20 + shared[:, None] + rng.normal(0, noise, (len(slots), size))
