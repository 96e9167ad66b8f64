"""The base class of every game. A game knows no method."""
