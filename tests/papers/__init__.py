"""The experiments of the five papers, through the public commands: `make papers`."""
