"""The maths of a game, in plain torch: no Lightning here."""
