#!/bin/bash
# Workers as a Slurm array, on a queue in a folder that every node sees:
#
#   teravox enqueue job.toml --queue fq:///shared/queue
#   sbatch infra/workers.sbatch fq:///shared/queue
#
# Each ends when the queue is empty, and hands its task back when it is preempted or out of time.
#
#SBATCH --job-name=teravox
#SBATCH --array=1-100
#SBATCH --cpus-per-task=1
#SBATCH --mem=16G
#SBATCH --time=06:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --requeue
#SBATCH --output=teravox-%A_%a.jsonl
set -euo pipefail

exec "${TERAVOX:-teravox}" worker --queue "${1:?Give the queue, as in fq:///shared/queue}" \
    --exit-when-idle --threads "${SLURM_CPUS_PER_TASK:-1}"
