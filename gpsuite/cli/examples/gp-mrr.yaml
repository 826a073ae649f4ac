# gp-mrr: many environments or traits, with their variances. Paths are relative to this file.
data: records.csv
genotypes: genotypes.bed      # lines without records are predicted too
id: id
traits: [y1, y2]              # wide form: a column per environment
# traits: [yield]             # long form: a row per plot
# by: site
fixed: {herd: cross, sex: cross, season: cross, age: cov}   # each within environment
estimate: pegs                # or thgs; to use known variances, give `variances` instead
structure: unstructured       # or diagonal, or factor-analytic with `factors: 3`
# solver: {method: gauss-seidel}   # the paper's own; auto is much faster
