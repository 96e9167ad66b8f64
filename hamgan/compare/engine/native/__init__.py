"""Small graphs as plain C++, for the steps of `compare`.

On vectors of a hundred numbers, inductor's loop spends most of its time on allocating tensors, and
loading it takes longer than a whole run. A graph with any other operation is left to inductor.
"""
