"""The solvers: exact conditioning, the neural solver on top of it, and conditional simulation."""
