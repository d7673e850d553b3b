"""The parts of `find_root`. `search` runs the stages: `approach`, and then `refinement`."""
