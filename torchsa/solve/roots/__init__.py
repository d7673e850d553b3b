"""The parts of `find_root`: a shared approach to the root, then one method a file to refine it."""
