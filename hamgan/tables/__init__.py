"""The table synthesiser."""
