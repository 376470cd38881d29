"""Measurements of speed, memory and accuracy. ``python -m perf --help`` lists them."""
