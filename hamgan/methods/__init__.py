"""The update rules. Each is a Callback that moves a game's parameters."""
