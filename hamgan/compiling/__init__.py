"""From a rule to a compiled graph."""
