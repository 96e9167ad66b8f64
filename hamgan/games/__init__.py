"""Games: players and their losses. A game knows no method."""
