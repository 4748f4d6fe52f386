# One job, on any number of daemons. Set the image and the settings, then:
#   kubectl apply -f deploy/kubernetes/rfm-stream.yaml
# State is in Kafka, so the pods need no volume that lasts.
apiVersion: v1
kind: ConfigMap
metadata:
  name: rfm-servers
data:
  job.toml: |
    source = "kafka://kafka:9092/metrics"
    job = "servers"
    # A URL that holds a secret goes into RFM_NOTIFY, below.
    notify = ["alertmanager+http://alertmanager:9093"]
    max-memory = 1024  # megabytes: half of the container's limit
    log-format = "json"
    # For TLS and SASL: kubectl create secret generic rfm-servers --from-file=client.properties
    # kafka-config = "/etc/kafka/client.properties"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rfm-servers
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: rfm-stream, app.kubernetes.io/instance: rfm-servers}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: rfm-stream
        app.kubernetes.io/instance: rfm-servers
        # Discovery by annotation copies a pod's labels to its series. The alert rules need this
        # one, or every annotated pod of the cluster would share the `job` of the scrape.
        job: rfm-servers
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      terminationGracePeriodSeconds: 40  # a clean stop takes up to 25 s
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would add RFM_* variables, which are settings
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: rfm-stream
          image: rfm-stream:0.3.0  # built from deploy/docker/Dockerfile, and pushed to your registry
          args: [watch, --config, /etc/rfm-stream/job.toml]  # or run
          env:
            - name: RFM_NOTIFY
              valueFrom:
                secretKeyRef: {name: rfm-servers-notify, key: url, optional: true}
          ports:
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 15
            timeoutSeconds: 10
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {cpu: "2", memory: 2Gi}  # the CPU limit sets the number of workers
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/rfm-stream, readOnly: true}
            - {name: kafka, mountPath: /etc/kafka, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: rfm-servers}
        - name: kafka
          secret: {secretName: rfm-servers, optional: true, defaultMode: 0440}
        # In memory, since a TLS client key passes through it.
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 128Mi}
---
# Headless, since each daemon answers for its own keys. One that is not ready is still scraped.
apiVersion: v1
kind: Service
metadata:
  name: rfm-servers
  labels: {app.kubernetes.io/name: rfm-stream}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: rfm-stream, app.kubernetes.io/instance: rfm-servers}
  ports:
    - {name: http, port: 9464, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rfm-servers
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow  # a broker that is away must not hold up a drain
  selector:
    matchLabels: {app.kubernetes.io/name: rfm-stream, app.kubernetes.io/instance: rfm-servers}
