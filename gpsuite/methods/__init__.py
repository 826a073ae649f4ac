"""The papers: arrays and nouns in, a result out. No files, no printing."""
