"""Dual decomposition for convex models, with a certificate for every answer."""

from dualdecomp.errors import ModelError, OptionError
from dualdecomp.result import Certificate, Interrupted, Result, Status, Structure

__version__ = "0.1.0"
__all__ = [
    "Certificate",
    "Interrupted",
    "ModelError",
    "OptionError",
    "Result",
    "Status",
    "Structure",
]
