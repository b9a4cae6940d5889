# PostgreSQL on a volume whose every commit is on three nodes. The pod can move to any node, and finds its data there.
#
#   kubectl apply -f examples/database.yaml
#   kubectl exec postgres-0 -- psql --command 'select version()'
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: postgres}
spec:
  selector:
    matchLabels: {app: postgres}
  template:
    metadata:
      labels: {app: postgres}
    spec:
      securityContext: {runAsUser: 999, runAsGroup: 999, fsGroup: 999}
      containers:
        - name: postgres
          image: docker.io/library/postgres:15
          imagePullPolicy: IfNotPresent
          # It listens on its socket only. Give it a password before you give it a port.
          command: [sh, -ec, '[ -e "$PGDATA/PG_VERSION" ] || initdb; exec postgres -c listen_addresses= -k "$PGHOST"']
          env:
            - {name: PGDATA, value: /data/postgres}
            - {name: PGHOST, value: /tmp}
          readinessProbe:
            exec: {command: [pg_isready]}
            periodSeconds: 3
            timeoutSeconds: 5
          lifecycle:
            preStop: {exec: {command: [pg_ctl, stop, --mode=fast, --no-wait]}}
          volumeMounts: [{name: data, mountPath: /data}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        storageClassName: drover-safe
        accessModes: [ReadWriteOncePod]
        resources: {requests: {storage: 10Gi}}
