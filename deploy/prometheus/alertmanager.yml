# Shows alerts on its own page, and tells nobody. Give the receiver your pager or chat.
route:
  receiver: on-call
  # Incidents that open together, on many keys, make one notification.
  group_by: [alertname, job, rfm_job]
  routes:
    # With --notify-per situation: one page for each, at once, and another when it is over.
    - matchers: [alertname = RfmSituation]
      group_by: [rfm_job, situation]
      group_wait: 0s
      repeat_interval: 24h
    - matchers: [alertname = RfmWatchdog]
      receiver: dead-mans-switch
      repeat_interval: 5m

receivers:
  - name: on-call
  - name: dead-mans-switch  # give it the webhook of a service that pages when this stops
