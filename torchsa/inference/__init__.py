"""What the estimates say: intervals, comparisons and plans."""
