"""The one loop of every front door that has a budget, with its resume and save."""
