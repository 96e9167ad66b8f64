"""A run's graphs as plain C++.

On vectors of a hundred numbers, a call of torch takes a hundred times as long as its arithmetic.
"""
