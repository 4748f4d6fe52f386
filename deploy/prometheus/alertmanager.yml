# Shows alerts on its own page, and tells nobody. Give the receiver your pager or chat.
route:
  receiver: on-call
  # Incidents that open together, on many keys, make one notification.
  group_by: [alertname, job, rfm_job]

receivers:
  - name: on-call
