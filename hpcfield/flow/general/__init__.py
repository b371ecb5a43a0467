"""Flow at real sites: unequal cells, conditions in cells, a water table, and storage."""
