"""One replication as a list of scalar operations, and the kernels that run it over many rows."""
