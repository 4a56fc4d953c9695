"""The programs of single scenarios at a fixed decision, and the cuts that their solutions give."""
