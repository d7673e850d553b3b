"""Torch's operations in terms of the tape's, by their names in the dispatcher.

Each rule takes the recording's `Sites` and then the operation's own arguments, with `Nodes` for
its tensors. Its result need only broadcast, or reshape, to the operation's.
"""

from torchsa.simulation.tape.lowering import elementwise, indexing, orders, reductions

RULES = elementwise.RULES | reductions.RULES | orders.RULES | indexing.RULES
