"""The ways to differentiate a site, one a file. Each is `draw(site, noise) -> Drawn`."""
