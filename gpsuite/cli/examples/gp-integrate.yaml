# gp-integrate: own records and other populations' summaries. Paths are relative to this file.
# Without records of your own, keep only `variances: {genetic: ...}`.
population: A
data: records.csv
genotypes: genotypes.bed
id: id
traits: [y1]
fixed: {herd: cross, sex: cross, season: cross, age: cov}
variances:                    # put in yours, or name a result of gp-separate
  genetic: 0.3                # of the joint analysis; the partners' values play no part
  residual: 0.7               # of the own records
populations: [B, C]           # exactly these must arrive
# summaries: [B/summary.h5]   # beside those on the command line
# trait_aliases: {gewicht: y1}
reliability: exact
