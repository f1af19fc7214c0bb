"""`autofit`: a look at the series, the candidates that suit it, and their weights."""
