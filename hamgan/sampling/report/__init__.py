"""One self-contained HTML page that judges a checkpoint."""
