"""gp-report's page: what it reads, its charts and its HTML."""
