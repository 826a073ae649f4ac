"""Speed and memory targets. Run with `make bench`; docs/performance.md holds the figures."""
