"""Runs many seeds of one setting as a batch, without a Trainer."""
