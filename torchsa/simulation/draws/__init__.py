"""Where a run's draws come from: their laws, levels and noise."""
