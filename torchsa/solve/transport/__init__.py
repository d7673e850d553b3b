"""The parts of `partition`: costs, demand, the search for each point's site, and the dual."""
