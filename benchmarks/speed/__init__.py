"""How much time and memory the product takes, each figure beside a peer from the same run."""
