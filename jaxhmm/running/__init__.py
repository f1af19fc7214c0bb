"""Running many starts: their programs, the hardware, and checkpoints."""
