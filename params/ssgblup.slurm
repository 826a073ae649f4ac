#!/usr/bin/env bash
# sbatch ssgblup.slurm PARAMS OUTPUT
# Memory and threads follow what Slurm grants. Five minutes before the time limit the job writes a
# checkpoint and stops; submit the same command again to resume.
#SBATCH --job-name=ssgblup
#SBATCH --nodes=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=4:00:00
#SBATCH --signal=B:TERM@300
set -euo pipefail

# With several tasks (--nodes=4 --ntasks-per-node=1), each holds a share of the genotypes.
launcher=()
[ "${SLURM_NTASKS:-1}" -gt 1 ] && launcher=(mpiexec -n "$SLURM_NTASKS")
exec ${launcher[@]+"${launcher[@]}"} gp-ssgblup "$1" -o "$2"
