# One party of a group. See docs/kubernetes.md, and set the image and the addresses.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: party, namespace: quorate}
spec:
  # Never more, and never checkpoint or clone this pod: a nonce that answers twice gives the key away.
  replicas: 1
  serviceName: party
  selector: {matchLabels: {app.kubernetes.io/name: quorate-party}}
  template:
    metadata: {labels: {app.kubernetes.io/name: quorate-party}}
    spec:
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
          args: [serve, --home=/data/home, "--listen=:7400", "--monitor=:9400", --passphrase-file=/secret/passphrase, --json]
          ports: [{name: peers, containerPort: 7400}, {name: monitor, containerPort: 9400}]
          startupProbe: {httpGet: {path: /healthz, port: monitor}, periodSeconds: 2, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /healthz, port: monitor}, timeoutSeconds: 5, failureThreshold: 6}
          readinessProbe: {httpGet: {path: /readyz, port: monitor}, timeoutSeconds: 5}
          # The daemon sizes its pools from this limit. A CPU limit would only slow its peers down.
          resources: {requests: {cpu: 500m, memory: 1Gi}, limits: {memory: 1Gi}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: home, mountPath: /data}
            - {name: passphrase, mountPath: /secret, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: passphrase, secret: {secretName: party-passphrase, defaultMode: 0440}}
        - {name: tmp, emptyDir: {sizeLimit: 1Gi}}
  volumeClaimTemplates:
    - metadata: {name: home}
      spec:
        accessModes: [ReadWriteOncePod]
        resources: {requests: {storage: 20Gi}}
---
apiVersion: v1
kind: Service
metadata: {name: party, namespace: quorate}
spec:
  # TLS ends at the party, so pass TCP through. The policy below needs the peers' own addresses.
  type: LoadBalancer
  externalTrafficPolicy: Local
  # A party that is not ready must still be reached, to catch up and to say why.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: quorate-party}
  ports: [{name: peers, port: 7400, targetPort: peers}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: party, namespace: quorate}
spec:
  podSelector: {matchLabels: {app.kubernetes.io/name: quorate-party}}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - ipBlock: {cidr: 192.0.2.0/24} # the other parties, and the clients
        - podSelector: {matchLabels: {app.kubernetes.io/name: quorate-transit}}
      ports: [{port: peers}]
    - from: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
      ports: [{port: monitor}]
  egress:
    - to: [{ipBlock: {cidr: 192.0.2.0/24}}] # the other parties
      ports: [{port: 7400}]
    - to: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: kube-system}}}]
      ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
