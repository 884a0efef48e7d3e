# One run for the Dask Kubernetes operator, which starts the cluster and removes it afterwards.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dask-hhpf
spec:
  job:
    spec:
      restartPolicy: OnFailure  # With --resume, a restart goes on from the last checkpoint.
      terminationGracePeriodSeconds: 120  # Time to write one.
      securityContext: &user
        runAsNonRoot: true
        fsGroup: 1000
      volumes: &volumes
        - name: data
          persistentVolumeClaim:
            claimName: dask-hhpf-data
      containers:
        - name: client
          image: &image dask-hhpf:latest  # Replace with the name under which you pushed it.
          args:
            - dask-hhpf
            - run
            - config.toml
            - --obs=observations.csv
            - --out=run.zarr
            - --resume
            - --scheduler=tcp://dask-hhpf-scheduler:8786
            - --workers=4
          volumeMounts: &mounts
            - name: data
              mountPath: /data
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              # The operator puts the scheduler's address in the environment.
              args: [dask, worker, --name=$(DASK_WORKER_NAME), --nthreads=1, --memory-limit=2GiB]
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
              volumeMounts: *mounts
      scheduler:
        spec:
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler, --preload=dask_hhpf.dashboard]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dask-hhpf
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
