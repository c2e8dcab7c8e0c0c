"""Sparse precisions, many at a time: their pattern, their entries and their square roots.

All of it is NumPy. A compiled kernel would cost more to compile than most fits take.
"""
