"""Data modules: they serve each step its draw."""
