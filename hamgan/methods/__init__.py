"""Methods: Callbacks that move a game's parameters. A method knows no game."""
