# Makes the party's home in its volume, and prints its card. Set the address. See docs/kubernetes.md.
apiVersion: batch/v1
kind: Job
metadata: {name: enrol, namespace: quorate}
spec:
  backoffLimit: 0
  template:
    # With the party's label it is behind the party's Service and NetworkPolicy.
    metadata: {labels: {app.kubernetes.io/name: quorate-party}}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch # or each start would open a home's files to the group
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: quorate
          image: registry.example/quorate:v1.0.0
          args: [enrol, --home=/data/home, --role=signer, "--address=ana.example.org:7400", --passphrase-file=/secret/passphrase, --out=-]
          resources: {requests: {cpu: 500m, memory: 1Gi}, limits: {memory: 2Gi}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: home, mountPath: /data}
            - {name: passphrase, mountPath: /secret, readOnly: true}
      volumes:
        - {name: home, persistentVolumeClaim: {claimName: home-party-0}}
        - {name: passphrase, secret: {secretName: party-passphrase, defaultMode: 0440}}
