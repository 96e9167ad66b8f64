"""Looks at a game's code before training, for what would make a run wrong."""
