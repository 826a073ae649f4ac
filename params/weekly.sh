#!/usr/bin/env bash
# A routine evaluation: weekly.sh PARAMS OUTPUT
# It starts from the last one, reports what changed, and moves OUTPUT/latest only when all went well.
set -euo pipefail
params=$1 out=$2 name=${WEEK:-$(date +%G-W%V)}

previous=()
[ -e "$out/latest" ] && previous=(--previous "$out/latest")
gp-ssgblup "$params" --set "start=$out/latest" -o "$out/$name" |
  gp-report ${previous[@]+"${previous[@]}"} -o "$out/$name.html" -
ln -sfn "$name" "$out/latest"
