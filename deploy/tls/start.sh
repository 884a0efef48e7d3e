#!/bin/sh
# Start a Dask scheduler or worker that admits only holders of the certificates in FOLDER.
set -eu
usage() { echo "usage: $0 scheduler|worker FOLDER [HOST [Dask's options]]" >&2; exit 2; }
[ $# -ge 2 ] || usage
role=$1 folder=$2 host=${3:-127.0.0.1}
shift $(($# < 3 ? 2 : 3))
case $host in -*) usage ;; esac
export DASK_CONFIG="$folder/dask.yaml"

case $role in
scheduler)
    [ -e "$DASK_CONFIG" ] || sh "$(dirname -- "$0")/certificates.sh" "$folder"
    set -- --port 0 --dashboard-address 127.0.0.1:8787 --preload dask_hhpf.dashboard "$@"
    ;;
worker)
    [ -e "$DASK_CONFIG" ] || { echo "There is no $DASK_CONFIG. Start the scheduler first." >&2; exit 2; }
    set -- --nthreads 1 --dashboard-address 127.0.0.1:0 "$@"
    ;;
*) usage ;;
esac
exec dask "$role" --protocol tls --host "$host" --scheduler-file "$folder/scheduler.json" "$@"
