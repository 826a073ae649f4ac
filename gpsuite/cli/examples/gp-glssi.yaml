# gp-glssi: additive and dominance marker effects, correlated across populations.
# Paths are relative to this file.
data: records.csv
genotypes: genotypes.bed      # of all populations, so that alleles are counted alike
id: id
traits: [y1]
by: {column: sex, levels: [F, M]}   # usually the breed or cross; each gets its own effects
fixed: {herd: cross, season: cross, age: cov}
dominance: true               # also fits genomic inbreeding
variances:                    # put in yours, or leave them out to estimate them by REML
  genetic: [[0.30, 0.25], [0.25, 0.30]]
  dominance: [[0.05, 0.03], [0.03, 0.05]]
  residual: [0.65, 0.65]
reliability: exact
