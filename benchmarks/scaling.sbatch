#!/usr/bin/env bash
# From the top of a checkout, with the environment that has femcache active:
#   sbatch benchmarks/scaling.sbatch
#   sbatch --ntasks=1024 benchmarks/scaling.sbatch --schemes lattice
# It writes out/scaling/scaling.csv and scaling.png. If it meets its time limit, submit it again.
#SBATCH --job-name=femcache-scaling
#SBATCH --ntasks=256
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
set -euo pipefail

export FEMCACHE_CACHE=${FEMCACHE_CACHE:-${SCRATCH:-$HOME}/femcache-cache}

# For MPICH, set SLURM_MPI_TYPE=pmi2 before you submit; for Open MPI, pmix.
python benchmarks/scaling.py --ranks "$SLURM_NTASKS" --launcher "srun --ntasks" "$@"
