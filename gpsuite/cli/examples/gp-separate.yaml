# gp-separate: SNP-BLUP of one population. Paths are relative to this file.
population: A                 # the name in the summary; default this file's stem
data: records.csv             # a table or a phenotype store
genotypes: genotypes.bed      # a store, a PLINK .bed or a table of calls
id: id                        # the column of `data` that names the individual
traits: [y1]
# weight: edc                 # residual variance of a record = residual / weight
# missing: -999               # besides empty, NA, NaN and "."
fixed:                        # a mean is fitted too
  herd: cross
  sex: cross
  season: cross
  age: cov
# random:                     # each needs a variance of the same name
#   pe: {cross: id}
variances:                    # put in yours, or leave them out to estimate them by REML
  genetic: 0.3                # or `marker`, the variance of one marker's effect
  residual: 0.7
share: pec                    # pec (exact integration), chromosome, pev or effects
reliability: exact            # or none, which is faster
# marker_weights: weights.csv # columns: marker, weight
# qc: {allele_frequency: 0.01, marker_call_rate: 0.9, individual_call_rate: 0.9}
