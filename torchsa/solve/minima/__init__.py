"""The stages of `minimize`. Each proposes points, and learns from their values, NaN for a failure.

The attributes that a stage lists in `checkpointed` hold only numbers, arrays and other stages.
"""
