# gp-glssi params/glssi.yaml -o crosses | gp-predict --genotypes PARENTS --matings PAIRS -o plan -
# Additive and dominance effects with their variances estimated by REML, for planning matings.
data: ../testdata/simulated/A/records.csv
genotypes: ../testdata/simulated/A/genotypes.bed
id: id
traits: [y1]
fixed: {herd: cross, sex: cross, season: cross, age: cov}
dominance: true
reliability: exact
