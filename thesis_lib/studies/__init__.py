"""The models and data generators of the thesis."""
