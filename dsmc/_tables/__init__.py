"""Reads users' data files and writes tables for them. Nothing here imports JAX."""

from .config import DataConfig
from .describe import describe
from .output import write_table
from .table import Table, read_series
from .text import read_text

__all__ = ["DataConfig", "Table", "describe", "read_series", "read_text", "write_table"]
