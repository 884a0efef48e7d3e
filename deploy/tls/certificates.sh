#!/bin/sh
# Make a CA, a certificate for each of Dask's roles, and the dask.yaml that names them.
set -eu
[ $# -eq 1 ] || { echo "usage: $0 FOLDER" >&2; exit 2; }
umask 077
mkdir -p -- "$1"
cd -- "$1"
for file in dask.yaml ca.pem ca.key scheduler.pem scheduler.key worker.pem worker.key client.pem client.key; do
    [ ! -e "$file" ] || { echo "$PWD/$file exists. Choose another folder." >&2; exit 2; }
done

certificate() {
    name=$1
    shift
    # openssl chatters on standard error, so that is shown only if it fails.
    said=$(openssl req -x509 -config /dev/null -days 365 -subj "/CN=dask-hhpf $name" \
        -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc \
        -keyout "$name.key" -out "$name.pem" "$@" 2>&1) || { echo "$said" >&2; exit 1; }
}

certificate ca -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
for role in scheduler worker client; do
    certificate "$role" -CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE
done
rm ca.key  # Nobody can now sign another certificate for this cluster.

here=$(printf %s "$PWD" | sed "s/'/''/g")
cat > dask.yaml <<YAML
distributed:
  comm:
    default-scheme: tls
    require-encryption: true
    tls:
      ca-file: '$here/ca.pem'
      scheduler: {cert: '$here/scheduler.pem', key: '$here/scheduler.key'}
      worker: {cert: '$here/worker.pem', key: '$here/worker.key'}
      client: {cert: '$here/client.pem', key: '$here/client.key'}
YAML
