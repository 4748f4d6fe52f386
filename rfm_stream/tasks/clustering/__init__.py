"""How the clusters task estimates and fuses. Its settings are in tasks/clusters.py."""
