"""Compiled code. Each kernel has a plain twin in the tests, and numba is loaded only when one is used."""
