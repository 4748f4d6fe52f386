"""The compiled steps of a group, tick by tick. `following` is their entry."""
