"""Small experiments whose error rates and run lengths are known exactly."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import stats

from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load

SHIFT = 1.2
"""Of each sensor's mean. Its LLR is Gaussian with this sd, and a mean of half its square."""
LINE = np.eye(3) - 0.5 * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
"""The paper's W on a line of three."""
POISSON = {"family": "poisson", "h0": {"rate": 1.0}, "h1": {"rate": 2.5}}
CRASH = {"kind": "crash", "nodes": ["1"], "slots": [3, 3]}
LOSS = {"kind": "loss", "rate": 0.3}


def experiment_of(topology, settings=None, **test):
    tables = {"network": {"topology": topology}, "test": test}
    if "model" not in (settings := settings or {}):
        tables["model"] = {"h1": {"mean": SHIFT}}
    return prepare(load(tables, settings))


def walk(low, high, sd):
    """For a sum of Gaussian LLRs under h0: cells between two thresholds, and the law of a step."""
    edges = np.linspace(low, high, 121)
    starts = np.append((edges[1:] + edges[:-1]) / 2, 0.0)
    below = stats.norm.cdf(edges, starts[:, None] - sd**2 / 2, sd)
    return np.pad(np.diff(below), [(0, 0), (0, 1)]), below[:, 0], 1 - below[:, -1]


@cache
def exact_alpha(a, b, sd):
    """By Wald's integral equation."""
    moves, _, up = walk(-a, b, sd)
    return np.linalg.solve(np.eye(len(up)) - moves, up)[-1]


@cache
def exact_run_length(b, sd):
    """By Page's integral equation."""
    moves, down, _ = walk(0, b, sd)
    moves[:, -1] = down
    return np.linalg.solve(np.eye(len(down)) - moves, np.ones(len(down)))[-1]


def about(rate, paths, b):
    """Four standard errors, if no path has a weight above exp(-b). Counting has b = 0."""
    return pytest.approx(rate, abs=4 * math.sqrt(rate * (math.exp(-b) - rate) / paths))
