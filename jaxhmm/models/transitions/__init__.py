"""How the chain moves between regimes."""
