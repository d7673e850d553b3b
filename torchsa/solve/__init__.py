"""Front doors that need no tuning: `minimize`, `find_root` and `partition`."""
