#!/usr/bin/env bash
# Submit with: sbatch femcache.sbatch CASE DIR
# If it meets its time limit, submit the same line again and it goes on.
#SBATCH --job-name=femcache
#SBATCH --ntasks=32
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
set -euo pipefail

# Load the site's DOLFINx here and activate the environment that has femcache, for example:
#   module load fenics-dolfinx/0.11 && source ~/femcache-env/bin/activate

export FEMCACHE_CACHE=${FEMCACHE_CACHE:-${SCRATCH:-$HOME}/femcache-cache}

# At the limit Slurm sends SIGTERM to every rank. The last iteration's checkpoint is on disk by then.
srun femcache solve "$1" -o "$2" --resume
