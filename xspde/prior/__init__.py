"""The SPDE prior: its parameters, its operator on a lattice, and its stationary covariance."""
