"""What every layer uses: arrays, compiling, memory limits and the wording of messages."""
