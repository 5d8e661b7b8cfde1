"""Users' files: tables and EXFOR entries in, data sets out."""

from stabjax.files.reader import read

__all__ = ["read"]
