"""Risk measures: tracked quantiles, and the estimators that are built on them."""
