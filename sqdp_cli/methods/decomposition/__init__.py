"""The parts of stochastic decomposition. All is in scaled units."""
