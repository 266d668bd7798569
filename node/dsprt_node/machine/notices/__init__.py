"""Tell people and programs how a monitor stands.

Each node sums up its own sensor in a report (`own_sensor`). The coordinator passes the reports on,
or the nodes themselves do while it is away, so all nodes see the same `situation`. A message is due
whenever that differs from what was last told (`changes`). Nothing can therefore be lost for good:
after any failure, the difference is still there.

Every node gives those messages to its own command and broker. For an address that several nodes
share, they also share what was last told, and take `turns` to send. `announcer` ties it together.
"""
