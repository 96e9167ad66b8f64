"""The implicit step: its linear algebra, and its choice of γ. `methods/implicit.py` uses it."""
