# gp-mrr params/mrr.yaml -o environments
# Each column is an environment; heritabilities and correlations are estimated in the same run.
data: ../testdata/simulated/A/records.csv
genotypes: ../testdata/simulated/A/genotypes.bed
id: id
traits: [y1, y2]
fixed: {herd: cross, sex: cross, season: cross, age: cov}
estimate: pegs
