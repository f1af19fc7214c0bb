"""The simulated series on which the network is pretrained.

A number in these files is the chance of a trait, or an end of the range of its size. The order of the draws
decides the series that a seed gives, and so the weights that `make pretrain` rebuilds.
"""
