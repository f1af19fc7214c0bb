"""The network that predicts all the steps of a forecast at once: its windows, training and predictions."""
