"""The two-stage methods on a `Program`. `solving.py` leads from the options to the verified answer."""
