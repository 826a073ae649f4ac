# gp-ssgblup params/ssgblup.yaml -o single-step
# Records, pedigree and genotypes in one evaluation of two traits.
data: ../testdata/simulated/A/records.csv
pedigree: ../testdata/simulated/A/pedigree.csv
genotypes: ../testdata/simulated/A/genotypes.bed
id: id
traits: [y1, y2]
fixed: {herd: cross, sex: cross, season: cross, age: cov}
variances:
  genetic: [[0.30, 0.15], [0.15, 0.30]]
  residual: [0.7, 0.7]
reliability: exact
