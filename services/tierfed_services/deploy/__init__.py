"""Compose files and Kustomize overlays for any topology, and the small tools they run."""
