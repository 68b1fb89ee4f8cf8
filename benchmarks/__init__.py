"""Speed and size, measured beside Flower. Run `python -m benchmarks` from the checkout."""
