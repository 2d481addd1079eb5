#!/bin/bash
# One allocation for the driver and all workers, one worker per task. From the checkout:
#
#     sbatch [--nodes=8 --mem-per-cpu=2G ...] cluster/train.sbatch CAMPAIGN.toml --out DIR [--interface ib0]
#
# Ask for memory as the site wants it (--mem-per-cpu, --mem or not at all): each worker takes its share.
# Set PYTHON if osmoscale is not in ./.venv or on the PATH. Two minutes before the walltime the job
# stops and requeues itself; REQUEUES bounds how often (0: never).
#
#SBATCH --job-name=osmoscale
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --no-kill

set -u
if [ -z "${PYTHON:-}" ]; then
    [ -x .venv/bin/python ] && PYTHON=.venv/bin/python || PYTHON=python3
fi

# In the background, since bash runs a trap only between foreground commands.
"$PYTHON" -m osmoscale train "$@" --allocation &
driver=$!
out_of_time=
trap 'out_of_time=yes; kill -TERM $driver' USR1
trap 'kill -TERM $driver' TERM

wait $driver
status=$?
while kill -0 $driver 2>/dev/null; do  # a signal ends the wait early
    wait $driver
    status=$?
done

if [ -n "$out_of_time" ] && [ $status -ne 0 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${REQUEUES:-20}" ]; then
    echo "The walltime is nearly over; requeueing job $SLURM_JOB_ID."
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
