"""Parts that every method shares. Nothing here imports from the rest of the package."""
