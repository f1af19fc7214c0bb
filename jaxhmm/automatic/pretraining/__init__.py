"""The simulated series, and the training on them that gives the weights in the package."""
