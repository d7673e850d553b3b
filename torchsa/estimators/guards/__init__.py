"""The checks that every estimator makes, so that a gradient is right or refused."""
