"""The Flower side. These modules run in its own environment and import no tierfed."""
