#!/usr/bin/env bash
# Writes the small simulated populations that params/ and the tests use.
set -euo pipefail
gp-simulate -q -o "$1" --seed 2018 --populations 3 --individuals 400 --generations 4 \
  --markers 600 --chromosomes 3 --qtl 150 --traits 2 --herd-size 25 --format bed
