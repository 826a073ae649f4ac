# for p in A B C; do gp-separate testdata/simulated/$p/params.yaml -o $p; done |
#   gp-snpmace params/snpmace.yaml -o international -
# Each population keeps its own marker effects, and borrows from the others as far as they correlate.
populations: [A, B, C]
traits: [y1]
correlations: estimate
