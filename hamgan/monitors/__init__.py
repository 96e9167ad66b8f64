"""Monitors measure a run and log what they find. They never change its course."""
