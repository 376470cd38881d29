"""Continuous-time systems: their Hamiltonians and their H∞ norm."""

from .hamiltonians import hamiltonian
from .hinf import hinf_norm

__all__ = ["hamiltonian", "hinf_norm"]
