"""Uses a trained generator: samples, export and the report."""
