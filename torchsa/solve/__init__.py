"""The front doors, a folder each, and the parts that several of them share."""
