"""Reads CSV files, workbooks, Parquet files and DataFrames into cells."""
