# A cluster for the Dask Kubernetes operator. Push the image of deploy/Dockerfile and name it below.
#
#   kubectl create secret generic loopy-dist-s3 --from-env-file=s3.env    # the AWS_ variables
#   kubectl apply -f deploy/kubernetes.yaml
#   kubectl exec deployment/loopy-dist-scheduler -- loopy-dist spectrum s3://bucket/graph.zarr \
#       -r 1 --scheduler tcp://127.0.0.1:8786 --store s3://bucket/run.zarr --detach
#
# Any pod that reaches these can run code in them: use a network policy, or TLS (docs/clusters.md).
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: loopy-dist
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: &image loopy-dist:0.2.0
          args: [dask, scheduler]
          envFrom: &s3
            - secretRef: { name: loopy-dist-s3 }
          ports:
            - { name: tcp-comm, containerPort: 8786 }
            - { name: http-dashboard, containerPort: 8787 }
          readinessProbe:
            httpGet: { port: http-dashboard, path: /health }
          resources:
            requests: { cpu: "1", memory: 4Gi }
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: loopy-dist
        dask.org/component: scheduler
      ports:
        - { name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm }
        - { name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard }
  worker:
    replicas: 4
    spec:
      containers:
        - name: worker
          image: *image
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "2", --memory-limit, 12GiB]
          envFrom: *s3
          resources:
            requests: { cpu: "2", memory: 12Gi }
            limits: { memory: 12Gi }
