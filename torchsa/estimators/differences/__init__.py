"""What `FiniteDifference`, `SPSA` and `BlackBox` share."""
