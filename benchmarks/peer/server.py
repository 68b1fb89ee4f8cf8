"""Flower's own FedAvg with no evaluation. It prints the number of rounds finished, from 0."""

import json
import sys

import numpy as np
from flwr.common import Parameters, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import Server, ServerConfig, SimpleClientManager, start_server
from flwr.server.strategy import FedAvg

from benchmarks.peer.lifetime import exit_with_harness


def main(port: int, rounds: int, clients: int, workers: int | None) -> None:
    harness, manager = exit_with_harness(), SimpleClientManager()

    class Announcing(FedAvg):
        def evaluate(self, server_round: int, parameters: Parameters) -> None:
            """Flower calls this before the first round and after each."""
            manager.wait_for(clients)
            print(server_round, flush=True)
            if server_round == rounds:
                np.save("model.npy", parameters_to_ndarrays(parameters)[0])
                print("saved", flush=True)
                # Stays, so that its memory can be read.
                harness.join()

    strategy = Announcing(
        fraction_evaluate=0,
        min_fit_clients=clients,
        min_evaluate_clients=0,
        min_available_clients=clients,
        accept_failures=False,
        initial_parameters=ndarrays_to_parameters([np.load("start.npy")]),
    )
    server = Server(client_manager=manager, strategy=strategy)
    server.set_max_workers(workers)
    start_server(server_address=f"127.0.0.1:{port}", server=server, config=ServerConfig(rounds))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
