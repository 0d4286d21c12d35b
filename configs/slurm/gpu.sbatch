#!/bin/bash
# One process for each GPU, which picks its own. It needs keldysh-jax[cuda].
#   sbatch configs/slurm/gpu.sbatch flow config.yaml [key=value ...]
# Activate the environment first. The output folder must be on a file system that all nodes share.
# Never pass --overwrite here: a requeued job would start again from nothing.
#SBATCH --job-name=keldysh-jax
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=12:00:00
#SBATCH --open-mode=append
#SBATCH --requeue
# The warning must come at least one step and one checkpoint before the time limit.
#SBATCH --signal=USR1@1800

# The run fails if the first platform has no device. For AMD, submit with JAX_PLATFORMS=rocm,cpu.
export JAX_PLATFORMS="${JAX_PLATFORMS:-cuda,cpu}"
# The share of each GPU's memory to take. JAX refuses to start if the older name is set too.
export XLA_CLIENT_MEM_FRACTION="${XLA_CLIENT_MEM_FRACTION:-${XLA_PYTHON_CLIENT_MEM_FRACTION:-0.9}}"
unset XLA_PYTHON_CLIENT_MEM_FRACTION

log=$(mktemp)
srun --gpu-bind=none --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    keldysh-jax "$@" distributed.launcher=slurm 2>&1 | tee "$log"
status=${PIPESTATUS[0]}

# 138 means SIGUSR1. A run that it stopped before any checkpoint would be requeued for ever.
if [ "$status" -eq 138 ] && grep -q "after a checkpoint" "$log"; then
    rm "$log"
    scontrol requeue "$SLURM_JOB_ID"
fi
rm -f "$log"
exit "$status"
