"""The paper's equations for logistic regression in plain NumPy, with no code of either side."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
L2 = 0.001


@dataclass(frozen=True)
class Rows:
    x: Vector
    y: Vector

    def __len__(self) -> int:
        return len(self.y)

    def probabilities(self, w: Vector) -> Vector:
        return np.asarray((1 + np.tanh(self.x @ w / 2)) / 2)

    def objective(self, w: Vector) -> float:
        scores = self.x @ w
        return float(np.mean(np.logaddexp(0, scores) - self.y * scores) + L2 / 2 * w @ w)

    def gradient(self, w: Vector) -> Vector:
        return (self.probabilities(w) - self.y) @ self.x / len(self) + L2 * w

    def least_objective(self) -> float:
        """By Newton's method."""
        w: Vector = np.zeros(self.x.shape[1])
        while np.abs(gradient := self.gradient(w)).max() > 1e-12:
            p = self.probabilities(w)
            hessian = (self.x.T * (p * (1 - p))) @ self.x / len(self) + L2 * np.eye(len(w))
            w = w - np.linalg.solve(hessian, gradient)
        return self.objective(w)


Edges = Sequence[Sequence[Rows]]


@dataclass(frozen=True)
class Settings:
    """The paper's Table I with its Figure 3's four steps, under the names that a spec uses."""

    algorithm: str = "hierf2admm"
    iterations: int = 6
    local_steps: int = 4
    learning_rate: float = 0.01
    sigma_edge: float = 0.1
    sigma_client: float = 0.1

    def after(self, rounds: int, edges: Edges) -> Vector:
        return next(islice(self.models(edges), rounds - 1, None))

    def models(self, edges: Edges) -> Iterator[Vector]:
        """The cloud's model after each round. hierfed with one iteration is FedAvg."""
        return {"hierfed": self._hierfed, "hierf2admm": self._hierf2admm}[self.algorithm](edges)

    def _hierfed(self, edges: Edges) -> Iterator[Vector]:
        w: Vector = np.zeros(edges[0][0].x.shape[1])
        sizes = [[len(client) for client in edge] for edge in edges]
        while True:
            at_edges = []
            for edge, weights in zip(edges, sizes, strict=True):
                w_c = w
                for _ in range(self.iterations):
                    w_c = np.average([self._descend(k, w_c) for k in edge], 0, weights)
                at_edges.append(w_c)
            w = np.average(at_edges, 0, [sum(weights) for weights in sizes])
            yield w

    def _descend(self, client: Rows, v: Vector) -> Vector:
        for _ in range(self.local_steps):
            v = v - self.learning_rate * client.gradient(v)
        return v

    def _hierf2admm(self, edges: Edges) -> Iterator[Vector]:
        width, sigma_c, sigma_k = edges[0][0].x.shape[1], self.sigma_edge, self.sigma_client
        rows = sum(len(client) for edge in edges for client in edge)
        w: Vector = np.zeros(width)
        edge_multipliers = np.zeros((len(edges), width))
        client_multipliers = [np.zeros((len(edge), width)) for edge in edges]
        while True:
            to_cloud = []
            for edge, pi_c, pis in zip(edges, edge_multipliers, client_multipliers, strict=True):
                w_c, edge_rows = w, sum(map(len, edge))
                for _ in range(self.iterations):
                    to_edge = []
                    for client, pi_k in zip(edge, pis, strict=True):
                        v = w_c
                        for _ in range(self.local_steps):
                            g = client.gradient(v)
                            g += rows / (len(client) * len(edge)) * (pi_c + sigma_c * (v - w))
                            g += edge_rows / len(client) * (pi_k + sigma_k * (v - w_c))
                            v = v - self.learning_rate * g
                        pi_k += sigma_k * (v - w_c)
                        to_edge.append(sigma_k * v + pi_k)
                    w_c = np.sum(to_edge, 0) / (sigma_k * len(edge))
                pi_c += sigma_c * (w_c - w)
                to_cloud.append(sigma_c * w_c + pi_c)
            w = np.sum(to_cloud, 0) / (sigma_c * len(edges))
            yield w
