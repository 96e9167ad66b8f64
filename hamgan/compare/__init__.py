"""Comparisons of methods over many seeds."""
