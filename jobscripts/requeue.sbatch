#!/usr/bin/env bash
# Stops five minutes before its time limit, joins the queue again, and goes on where it left off.
#   sbatch jobscripts/requeue.sbatch config.yaml [section.key=value ...]
#SBATCH --job-name=mpical
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
most_restarts=20  # A task that is longer than the time limit would otherwise be tried for ever.
margin_s=45       # With so little left, the job is requeued without waiting. That loses nothing.

seconds_left() {
    local end
    end=$(SLURM_TIME_FORMAT=%s squeue --noheader --format=%e --jobs="$SLURM_JOB_ID")
    case $end in
    '' | *[!0-9]*) echo 86400 ;;
    *) echo $((end - $(date +%s))) ;;
    esac
}

warned=false
trap 'warned=true; scancel --signal=USR1 "$SLURM_JOB_ID"' USR1
srun --kill-on-bad-exit mpical "$@" mpi.threads=1 output.resume=true &
step=$!
wait $step
status=$?
if $warned; then  # The signal has cut the first wait short.
    deadline=$((SECONDS + $(seconds_left) - margin_s))
    while kill -0 $step 2> /dev/null && [ $SECONDS -lt $deadline ]; do sleep 1; done
    if kill -0 $step 2> /dev/null; then
        status=75
    else
        wait $step
        status=$?
    fi
    if [ $status != 0 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt $most_restarts ]; then
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit $status
