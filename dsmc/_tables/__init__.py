"""Reads users' data files. Nothing here imports JAX."""

from .config import DataConfig
from .describe import describe
from .table import Table, read_series

__all__ = ["DataConfig", "Table", "describe", "read_series"]
