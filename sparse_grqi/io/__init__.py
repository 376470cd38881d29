"""Read matrices from the files that simulation codes export."""

from .reading import read_matrix

__all__ = ["read_matrix"]
