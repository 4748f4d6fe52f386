apiVersion: 1
providers:
  - name: rfm-stream
    type: file
    options: {path: /etc/dashboards}
