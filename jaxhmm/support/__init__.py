"""What every layer uses: arrays, compiled programs, files, limits and messages."""
