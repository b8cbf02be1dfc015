apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: backsight
  labels:
    app.kubernetes.io/name: backsight
spec:
  maxUnavailable: 1
  # While the store is down no pod is ready, and that must not block the draining of machines.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: backsight
