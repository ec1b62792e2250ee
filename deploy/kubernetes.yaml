# A cluster for the Dask Kubernetes operator. Push the image of deploy/Dockerfile and name it below.
#
#   openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=loopy-dist -keyout tls.key -out tls.crt
#   kubectl create secret tls loopy-dist-tls --key tls.key --cert tls.crt
#   kubectl create secret generic loopy-dist-s3 --from-env-file=s3.env    # the AWS_ variables
#   kubectl apply -f deploy/kubernetes.yaml
#   kubectl exec deployment/loopy-dist-scheduler -- loopy-dist spectrum s3://bucket/graph.zarr \
#       -r 1 --scheduler tls://127.0.0.1:8786 --store s3://bucket/run.zarr --detach
#
# Whoever can connect to Dask can run code in it. So every connection must prove that it holds the
# key, and the network policy admits only the cluster's own pods.
#
# The operator has no key. When it scales down it therefore removes the newest workers, and a run
# repeats their batches. A DaskAutoscaler needs Dask's HTTP API, which is left off.
apiVersion: v1
kind: ConfigMap
metadata:
  name: loopy-dist-tls
data:
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /etc/loopy-dist/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /etc/loopy-dist/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /etc/loopy-dist/tls.key
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /etc/loopy-dist/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /etc/loopy-dist/tls.key
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /etc/loopy-dist/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /etc/loopy-dist/tls.key
---
# It takes effect only with a network plugin that enforces policies, such as Calico or Cilium.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: loopy-dist
spec:
  podSelector:
    matchLabels: { dask.org/cluster-name: loopy-dist }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { dask.org/cluster-name: loopy-dist }
    # The operator asks the scheduler's HTTP port before it scales down. Name its namespace here.
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: dask-operator }
          podSelector:
            matchLabels: { app.kubernetes.io/name: dask-kubernetes-operator }
      ports:
        - { protocol: TCP, port: 8787 }
---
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
          args: [dask, scheduler, --protocol, tls]
          envFrom: &settings
            - configMapRef: { name: loopy-dist-tls }
            - secretRef: { name: loopy-dist-s3 }
          volumeMounts: &mounts
            - { name: tls, mountPath: /etc/loopy-dist, readOnly: true }
          ports:
            - { name: tcp-comm, containerPort: 8786 }
            - { name: http-dashboard, containerPort: 8787 }
          readinessProbe:
            httpGet: { port: http-dashboard, path: /health }
          resources:
            requests: { cpu: "1", memory: 4Gi }
      volumes: &volumes
        - name: tls
          secret: { secretName: loopy-dist-tls }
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
          env:
            # The operator would set a tcp:// address.
            - { name: DASK_SCHEDULER_ADDRESS, value: "tls://loopy-dist-scheduler:8786" }
          envFrom: *settings
          volumeMounts: *mounts
          resources:
            requests: { cpu: "2", memory: 12Gi }
            limits: { memory: 12Gi }
      volumes: *volumes
