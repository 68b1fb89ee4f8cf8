"""The experiments of "Hierarchical Federated ADMM" (Azimi-Abarghouyi et al.), on Adult."""
