#!/usr/bin/env bash
# Three related populations are simulated. B and C share summaries, A integrates them with its
# own records, and A's youngest animals are predicted from the joint marker effects.
set -euo pipefail
mkdir -p "$1"
cd "$1"

gp-simulate -q --populations 3 --individuals 1000 --markers 3500 -o data >/dev/null

for population in B C; do
  gp-separate "data/$population/params.yaml" -o "$population"
done |
  gp-integrate data/A/params.yaml --set 'populations=[B, C]' -o joint - |
  gp-predict --genotypes data/A/candidates.h5 -o young - >/dev/null

echo "The first candidates in $1/young/ebv.tsv:"
head -n 6 young/ebv.tsv
