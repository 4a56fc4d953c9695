"""The compiled passes of `solvers.interior`, each on eight programs at a time."""
