"""The forecasters that files of format 3 hold: networks of an earlier design, and a panel's smoothing.

Nothing here is trained or fitted. It gives the forecasts that those files gave when they were saved.
"""
