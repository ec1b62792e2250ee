#!/usr/bin/env bash
#SBATCH --job-name=loopy-dist
#SBATCH --ntasks=3
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#
#   sbatch deploy/slurm.sbatch spectrum graph.zarr -r 1 --store run.zarr
#   INTERFACE=ib0 sbatch --ntasks=64 deploy/slurm.sbatch percolation graph.zarr --store run.zarr
#
# The first task's cores and memory are for the scheduler and the command, and every other task is
# a worker. Submit it from a shared folder, with loopy-dist and dask on the PATH.
# When the time runs out, submit it again: the run carries on from its store.
set -euo pipefail

if ((SLURM_JOB_NUM_NODES > 1)); then
    : "${INTERFACE:?name the network interface that joins the nodes, such as INTERFACE=ib0}"
fi
: "${SLURM_MEM_PER_CPU:?ask for memory with --mem-per-cpu, which sets the limit of each worker}"
if ((SLURM_NTASKS < 2)); then
    echo "ask for --ntasks=2 or more: one is for the scheduler and the command" >&2
    exit 2
fi
private=$(mktemp -d "$PWD/.loopy-dist-$SLURM_JOB_ID-XXXX")
trap 'kill $(jobs -p) 2>/dev/null || true; rm -rf "$private"' EXIT

# Whoever can connect to Dask can run code as you, so all parts prove that they hold this job's key.
openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=loopy-dist \
    -keyout "$private/key.pem" -out "$private/cert.pem" 2>/dev/null
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$private/cert.pem
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/key.pem"
done

cluster=(--scheduler-file "$private/scheduler.json" --protocol tls --interface "${INTERFACE:-lo}"
    --no-dashboard --dashboard-address 127.0.0.1:0)
dask scheduler "${cluster[@]}" --port 0 &
scheduler=$!
threads=${SLURM_CPUS_PER_TASK:-1}
# Task 0 is on this script's node. It ends at once, which leaves its share of the job's memory free.
srun --cpus-per-task="$threads" --kill-on-bad-exit=0 --wait=0 \
    bash -c '((SLURM_PROCID == 0)) || exec "$@"' task dask worker "${cluster[@]}" \
    --nthreads "$threads" --memory-limit "$((SLURM_MEM_PER_CPU * threads))MiB" &

until [[ -s $private/scheduler.json ]]; do
    kill -0 "$scheduler"
    sleep 1
done
# A job is sized for the workers that are there when it starts.
python - "$private/scheduler.json" "$((SLURM_NTASKS - 1))" <<'PYTHON'
import sys

from distributed import Client

with Client(scheduler_file=sys.argv[1]) as client:
    client.wait_for_workers(int(sys.argv[2]), timeout=600)
PYTHON
loopy-dist "$@" --scheduler "$private/scheduler.json"
