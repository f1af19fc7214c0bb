"""What the network reads of the rows before an origin. Arrays have time first, and the window last.

Each module has a few simple forecasts, and the statistics that tell how far to trust them. Their order and
their meaning are part of the weights, so a change here needs `make pretrain`, and a new saved format.
"""
