"""The games of Loizou et al. (2020), with their data."""
