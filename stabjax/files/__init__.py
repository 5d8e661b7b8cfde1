"""Users' tables, EXFOR entries and other codes' files in; results and summaries out."""

from stabjax.files.reader import contents, read
from stabjax.files.results.storage import load, save

__all__ = ["contents", "load", "read", "save"]
