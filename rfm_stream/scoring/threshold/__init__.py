"""How far a row may lie: what the sampled rows say of the clean ones."""
