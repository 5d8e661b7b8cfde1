"""Users' tables and EXFOR entries in; results and summaries out."""

from stabjax.files.reader import read
from stabjax.files.results.storage import load, save

__all__ = ["load", "read", "save"]
