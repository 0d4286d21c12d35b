#!/bin/bash
# One process on each CPU node. For the points of a sweep, raise --ntasks-per-node.
#   sbatch configs/slurm/cpu.sbatch flow config.yaml [key=value ...]
# Activate the environment first. The output folder must be on a file system that all nodes share.
# Never pass --overwrite here: a requeued job would start again from nothing.
#SBATCH --job-name=keldysh-jax
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=12:00:00
#SBATCH --open-mode=append
#SBATCH --requeue
# The warning must come at least one step and one checkpoint before the time limit.
#SBATCH --signal=USR1@1800

export JAX_PLATFORMS=cpu

log=$(mktemp)
srun --cpus-per-task=$((SLURM_CPUS_ON_NODE / ${SLURM_NTASKS_PER_NODE:-1})) \
    keldysh-jax "$@" distributed.launcher=slurm 2>&1 | tee "$log"
status=${PIPESTATUS[0]}

# 138 means SIGUSR1. A run that it stopped before any checkpoint would be requeued for ever.
if [ "$status" -eq 138 ] && grep -q "after a checkpoint" "$log"; then
    rm "$log"
    scontrol requeue "$SLURM_JOB_ID"
fi
rm -f "$log"
exit "$status"
