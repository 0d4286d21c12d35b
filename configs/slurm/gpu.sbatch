#!/bin/bash
# One process for each GPU, which picks its own. It needs JAX with CUDA or ROCm.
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

export XLA_PYTHON_CLIENT_MEM_FRACTION=0.9

srun --gpu-bind=none keldysh-jax "$@" distributed.launcher=slurm
status=$?

# 138 means that SIGUSR1 stopped the run after a checkpoint, so the same job resumes it.
if [ "$status" -eq 138 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
