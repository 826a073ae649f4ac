#!/usr/bin/env bash
# From national evaluations to an international one, and back: international.sh DATA OUTPUT
# DATA has a folder per country with params.yaml and candidates.bed, as testdata/simulated does.
set -euo pipefail
data=$1 out=$2 countries=(A B C)

# Each country evaluates its own records, and sends only its summary.h5.
# The centre estimates the correlations. If a country fails, nothing is published.
for country in "${countries[@]}"; do
  gp-separate "$data/$country/params.yaml" -o "$out/national-$country"
done |
  gp-snpmace "$(dirname "$0")/snpmace.yaml" -o "$out/international" - |
  gp-report -o "$out/international.html" -

# Each country scores its young animals, on its own scale and on the others'.
for country in "${countries[@]}"; do
  gp-predict "$out/international" --genotypes "$data/$country/candidates.bed" -o "$out/young-$country"
done
