"""Average-information REML: one driver, and the linear algebra of each kind of model."""
