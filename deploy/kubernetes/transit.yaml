# A front door, which holds no share and scales by replicas. See docs/kubernetes.md.
apiVersion: apps/v1
kind: Deployment
metadata: {name: transit, namespace: quorate}
spec:
  replicas: 2
  selector: {matchLabels: {app.kubernetes.io/name: quorate-transit}}
  template:
    metadata: {labels: {app.kubernetes.io/name: quorate-transit}}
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
          args: [transit, --home=/client, "--listen=:8200", "--monitor=:9400", --passphrase-file=/secret/passphrase,
            --token-file=/secret/tokens, --tls-cert=/tls/tls.crt, --tls-key=/tls/tls.key]
          ports: [{name: api, containerPort: 8200}, {name: monitor, containerPort: 9400}]
          startupProbe: {httpGet: {path: /healthz, port: monitor}, periodSeconds: 2, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /healthz, port: monitor}, timeoutSeconds: 5, failureThreshold: 6}
          readinessProbe: {httpGet: {path: /readyz, port: monitor}, timeoutSeconds: 5}
          resources: {requests: {cpu: 100m, memory: 256Mi}, limits: {memory: 2Gi}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: client, mountPath: /client, readOnly: true}
            - {name: access, mountPath: /secret, readOnly: true}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - {name: access, secret: {secretName: transit-access, defaultMode: 0440}}
        - {name: tls, secret: {secretName: transit-tls, defaultMode: 0440}}
        - name: client
          secret:
            secretName: transit-client
            defaultMode: 0440
            items: # with the number of the home's epoch in the paths
              - {key: home.json, path: home.json}
              - {key: home.key, path: home.key}
              - {key: config.toml, path: config.toml}
              - {key: certificate, path: epochs/1/certificate}
              - {key: group.json, path: epochs/1/group.json}
              - {key: party.json, path: epochs/1/party.json}
              - {key: secrets.age, path: epochs/1/secrets.age}
---
apiVersion: v1
kind: Service
metadata: {name: transit, namespace: quorate}
spec:
  selector: {app.kubernetes.io/name: quorate-transit}
  ports: [{name: api, port: 8200, targetPort: api}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: transit, namespace: quorate}
spec:
  podSelector: {matchLabels: {app.kubernetes.io/name: quorate-transit}}
  policyTypes: [Ingress, Egress]
  ingress:
    - from: [{namespaceSelector: {matchLabels: {quorate/may-sign: "true"}}}]
      ports: [{port: api}]
    - from: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
      ports: [{port: monitor}]
  egress:
    - to:
        - ipBlock: {cidr: 192.0.2.0/24} # the parties
        - podSelector: {matchLabels: {app.kubernetes.io/name: quorate-party}}
      ports: [{port: 7400}]
    - to: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: kube-system}}}]
      ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
