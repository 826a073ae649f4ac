# gp-separate params/separate.yaml -o B | gp-integrate params/integrate.yaml -o joint -
# Population A gets the joint analysis of its own records and B's, without seeing B's.
population: A
data: ../testdata/simulated/A/records.csv
genotypes: ../testdata/simulated/A/genotypes.bed
id: id
traits: [y1]
fixed: {herd: cross, sex: cross, season: cross, age: cov}
variances: {genetic: 0.3, residual: 0.7}
populations: [B]      # stop if B's summary does not arrive, or another does
reliability: exact
