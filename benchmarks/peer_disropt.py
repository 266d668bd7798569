"""DISROPT's Consensus on G(n,2), one MPI rank for each node. Rank 0 prints its seconds."""

import sys
import time

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import Consensus
from mpi4py import MPI

WARM_UP = 50


def main(slots: int) -> None:
    node, size = MPI.COMM_WORLD.Get_rank(), MPI.COMM_WORLD.Get_size()
    neighbours = [(node + step) % size for step in (-2, -1, 1, 2)]
    weights = [0.2 * (other in (node, *neighbours)) for other in range(size)]
    agent = Agent(in_neighbors=neighbours, out_neighbors=neighbours, in_weights=weights)
    consensus = Consensus(agent, initial_condition=np.array([float(node)]), enable_log=False)
    consensus.run(iterations=WARM_UP)
    began_s = time.perf_counter()
    consensus.run(iterations=slots)
    if node == 0:
        print(time.perf_counter() - began_s)


if __name__ == "__main__":
    main(int(sys.argv[1]))
