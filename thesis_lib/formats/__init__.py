"""Readers of users' files: tables as people save them, and SMPS."""

from thesis_lib.formats.tables.reading import read_table

__all__ = ["read_table"]
