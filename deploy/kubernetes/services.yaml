# For clients. Any node takes any call.
apiVersion: v1
kind: Service
metadata:
  name: backsight
  labels:
    app.kubernetes.io/name: backsight
spec:
  selector:
    app.kubernetes.io/name: backsight
  ports:
    - name: https
      port: 7878
      targetPort: https
---
# For the nodes. Its name has the address of each pod that is ready, so one that has lost the store is given no shards.
apiVersion: v1
kind: Service
metadata:
  name: backsight-peers
  labels:
    app.kubernetes.io/name: backsight
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: backsight
  ports:
    - name: https
      port: 7878
      targetPort: https
