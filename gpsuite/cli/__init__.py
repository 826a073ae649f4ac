"""Click commands, shared options, logging, progress bars and exit status."""
