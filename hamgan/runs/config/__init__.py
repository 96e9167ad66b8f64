"""Reads a run's config, and builds what it names."""
