# A node keeps nothing that can be lost. This is a StatefulSet for its names: shards are shared out by name, so a pod
# that comes back takes the shards that it had, and the caches of the others stay useful.
#
# It needs the Secrets backsight-store, backsight-tokens and backsight-tls. docs/operations.md makes them.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: backsight
  labels:
    app.kubernetes.io/name: backsight
automountServiceAccountToken: false
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: backsight
  labels:
    app.kubernetes.io/name: backsight
spec:
  replicas: 3
  serviceName: backsight-peers
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels:
      app.kubernetes.io/name: backsight
  template:
    metadata:
      labels:
        app.kubernetes.io/name: backsight
    spec:
      serviceAccountName: backsight
      # They would be BACKSIGHT_* variables, as the node's flags are.
      enableServiceLinks: false
      # The pause before the stop, then --drain, then the last export of traces.
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: backsight
      containers:
        - name: node
          # No image is published. Build deploy/Dockerfile, push it to your registry, and put its name here.
          image: registry.invalid/backsight:0.2.0
          args:
            - serve
            - --listen=0.0.0.0:7878
            - --advertise=$(POD_NAME).backsight-peers:7878
            - --peers=backsight-peers:7878
            - --token-file=/etc/backsight/tokens/tokens
            - --tls-ca=/etc/backsight/tls/ca.crt
            - --tls-cert=/etc/backsight/tls/tls.crt
            - --tls-key=/etc/backsight/tls/tls.key
            # The limit on memory must hold these two, BACKSIGHT_JOB_MEMORY and 512 MiB more.
            - --cache-size=2GiB
            - --query-memory=2GiB
            - --drain=25s
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: TMPDIR
              value: /var/tmp/backsight
            # These two are not flags, so that you can go back to an image of 0.1, which does not know them.
            - name: BACKSIGHT_JOB_MEMORY
              value: 2GiB
            # A node sees the whole disk, but its pod is evicted at the volume's sizeLimit. The rest is for jobs' inputs.
            - name: BACKSIGHT_SPILL_LIMIT
              value: 15GiB
          envFrom:
            - secretRef:
                name: backsight-store
          ports:
            - name: https
              containerPort: 7878
          # These are HTTPS because the kubelet's gRPC probes have no TLS. The port opens once the store's log is read.
          startupProbe:
            httpGet: {scheme: HTTPS, port: https, path: /healthz}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {scheme: HTTPS, port: https, path: /healthz}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {scheme: HTTPS, port: https, path: /readyz}
            periodSeconds: 10
            # The node gives the store five.
            timeoutSeconds: 6
            failureThreshold: 3
          lifecycle:
            # At SIGTERM a node takes no more calls, so the Service must have dropped it by then.
            preStop:
              sleep:
                seconds: 5
          resources:
            requests: {cpu: "2", memory: 8Gi, ephemeral-storage: 21Gi}
            # A node sizes its threads by the limit on CPU, and without one by the whole machine.
            limits: {cpu: "4", memory: 8Gi, ephemeral-storage: 21Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: tokens, mountPath: /etc/backsight/tokens, readOnly: true}
            - {name: tls, mountPath: /etc/backsight/tls, readOnly: true}
            - {name: temporary, mountPath: /var/tmp/backsight}
      volumes:
        # 288 is the mode 0440.
        - name: tokens
          secret: {secretName: backsight-tokens, defaultMode: 288}
        - name: tls
          secret: {secretName: backsight-tls, defaultMode: 288}
        - name: temporary
          emptyDir: {sizeLimit: 20Gi}
