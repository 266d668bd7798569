"""Sampling errors from raw records, so that no tolerance comes from dsprt's own intervals."""

import math

import numpy as np


def standard_error(values):
    """Of the mean of values shaped [trial, node]. Only the trials are independent."""
    return np.mean(values, axis=1).std(ddof=1) / math.sqrt(len(values))


def stopping_times(records):
    """From `cli.records` of a run in which every node decided, shaped [trial, node]."""
    trials, _, decisions, slots, _ = zip(*records, strict=True)
    assert "undecided" not in decisions
    return np.reshape(slots, (len(set(trials)), -1))
