"""Hierarchical federated learning: the pooled model from masked sums."""
