"""The methods that the paper compares with, written small enough to train on a laptop. None is part of the package."""
