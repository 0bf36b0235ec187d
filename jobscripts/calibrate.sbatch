#!/usr/bin/env bash
# Usage: sbatch jobscripts/calibrate.sbatch config.yaml [section.key=value ...]
# Load your site's MPI and activate mpical's environment first; the job inherits both.
#SBATCH --job-name=mpical
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
exec mpirun -n "$SLURM_NTASKS" mpical "$@" "mpi.threads=${SLURM_CPUS_PER_TASK:-1}"
