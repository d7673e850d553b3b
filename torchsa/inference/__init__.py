"""What the estimates say: comparisons and plans."""
