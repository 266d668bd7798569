"""Consensus weights: one for each edge, so that the rows and columns of W each sum to 1."""

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.network.graph import Graph


def edge_weights(graph: Graph, method: str, q: int) -> Floats:
    """`best-constant` is the paper's delta = 2 / (lambda_1 + lambda_{n-1}) of the Laplacian."""
    if not graph.edges:
        return np.zeros(0)
    if method == "metropolis":
        degrees = np.array([len(nodes) for nodes in graph.neighbours])
        weights: Floats = 1 / (1 + degrees[np.array(graph.edges)].max(axis=1))
        return weights
    spectrum = np.linalg.eigvalsh(graph.laplacian())[1:]
    delta = 2 / (spectrum[0] + spectrum[-1])
    if method == "min-variance":
        delta = _least_variance(spectrum, q)
    return np.full(len(graph.edges), delta)


def mixing_matrix(graph: Graph, weights: Floats, skews: Floats | None = None) -> Floats:
    """The paper's W. An edge's skew is added to W[i, j], and taken from W[j, i]."""
    mixing = np.eye(len(graph)) - graph.laplacian(weights)
    if skews is not None:
        skew_matrix = np.zeros(mixing.shape)
        skew_matrix[graph.arcs] = np.concatenate((skews, -skews))
        mixing += skew_matrix - np.diag(skew_matrix.sum(axis=1))
    return mixing


def sigma2(mixing: Floats) -> float:
    """The second largest singular value of W: how much disagreement survives one exchange."""
    rest = mixing - 1 / len(mixing)
    is_symmetric = np.array_equal(rest, rest.T)
    values = np.linalg.eigvalsh(rest) if is_symmetric else np.linalg.svd(rest, compute_uv=False)
    return round(float(np.abs(values).max()), 14)


def _least_variance(spectrum: Floats, q: int) -> float:
    """The delta that minimises the sum of lambda^2q / (1 - lambda^2q) over W's other eigenvalues.

    That sum is the variance of the disagreement between nodes. It is convex in delta, so
    bisecting on the sign of its slope finds the minimum.
    """
    low, high = 0.0, 2 / float(spectrum[-1])
    for _ in range(50):
        delta = (low + high) / 2
        lam = 1 - delta * spectrum
        falling = np.sum(spectrum * lam ** (2 * q - 1) / (1 - lam ** (2 * q)) ** 2) > 0
        low, high = (delta, high) if falling else (low, delta)
    return delta
