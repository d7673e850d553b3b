"""What the searches of formats 1 and 2 had done.

It is frozen. Its numbers and formulas are those of releases 0.1 and 0.2, and must give their bits.
"""
