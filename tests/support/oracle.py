"""The paper's equations, written out with nothing from dsprt. Samples are shaped [slot, node]."""

import numpy as np


def adjacency(size, edges):
    matrix = np.zeros((size, size))
    for one, other in edges:
        matrix[one, other] = matrix[other, one] = 1
    return matrix


def central(links, samples, q):
    return np.cumsum(samples.sum(axis=1))[:, None] * np.ones(len(links))


def local(links, samples, q):
    return np.cumsum(samples, axis=0) @ (links + np.eye(len(links)))


def ca(links, samples, q):
    """eta_t = W^q (eta_{t-1} + s_t), with W = I - 2 L / (lambda_1 + lambda_{n-1}); times K."""
    size, laplacian = len(links), np.diag(links.sum(axis=1)) - links
    spectrum = np.linalg.eigvalsh(laplacian)
    mixing = np.eye(size) - 2 * laplacian / (spectrum[1] + spectrum[-1])
    eta, history = np.zeros(size), []
    for sample in samples:
        eta = np.linalg.matrix_power(mixing, q) @ (eta + sample)
        history.append(size * eta)
    return np.array(history)


def sd(links, samples, q):
    """The literal sets: a node sends V, its new sample and what it has just learnt, and keeps M."""
    nodes = range(len(links))
    kept, learnt, history = [set() for _ in nodes], [set() for _ in nodes], []
    for slot in range(len(samples)):
        for sub_round in range(q):
            own = [{(slot, node)} if sub_round == 0 else set() for node in nodes]
            sent = [own[node] | learnt[node] for node in nodes]
            heard = [set().union(*(sent[j] for j in nodes if links[k, j])) for k in nodes]
            learnt = [heard[node] - kept[node] - own[node] for node in nodes]
            kept = [kept[node] | own[node] | heard[node] for node in nodes]
        history.append([sum(samples[sample] for sample in kept[node]) for node in nodes])
    return np.array(history)


def sequential_tests(statistic_of, samples, a, b):
    """Back-to-back trials: records of (trial, node, decision, slot), and statistics by slot."""
    records, trace, trial = [], {}, 0
    while len(samples):
        trial, statistics = trial + 1, statistic_of(samples)
        stops = []
        for node, path in enumerate(statistics.T):
            crossings = np.flatnonzero((path >= b) | (path <= -a))
            stops.append(crossings[0] + 1 if len(crossings) else len(path))
            decision = "h1" if path[stops[-1] - 1] > 0 else "h0"
            records.append((trial, node, decision if len(crossings) else "undecided", stops[-1]))
        for (slot, node), value in np.ndenumerate(statistics[: max(stops)]):
            trace[trial, slot + 1, node] = value
        samples = samples[max(stops) :]
    return records, trace
