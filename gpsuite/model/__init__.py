"""The nouns of a genomic evaluation."""
