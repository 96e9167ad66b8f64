"""What every layer needs: errors, limits, randomness, files and formats."""
