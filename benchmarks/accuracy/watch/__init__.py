"""How well `watch` finds incidents, and the fitting of its rule."""
