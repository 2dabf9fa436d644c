"""Gap-free space-time maps and ensembles from sparse observations."""
